"""Every option, declared once, and the settings that follow from their values."""
