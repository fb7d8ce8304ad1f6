"""Reading arrays, tensors and MetaTensors as images, without importing torch."""
