"""A report, as a reader without scripts sees it, and the data that its viewer is given."""

import base64
import json
import zlib
from html.parser import HTMLParser

import numpy as np

HOSTILE = "<img src=x onerror=alert(1)>$\\frac{$"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text, self._open = [], [], "", None
        self.titles, self.views = [], []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self._open = dict(attrs).get("type", tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_endtag(self, tag):
        self._open = None

    def handle_data(self, data):
        if self._open == "application/json":
            self.views.append(json.loads(data))
        elif self._open == "option":
            self.titles.append(data)
        elif self._open not in ("script", "style"):
            self.text += data


def cells_of(view, layer=0):
    packed = base64.b64decode(view["layers"][layer]["cells"])
    cells = np.frombuffer(zlib.decompress(packed), np.uint8)
    return cells.reshape(len(view["slices"]), view["rows"], view["columns"])


def set_of(view, stop, layer=0):
    least = stop + 1 if view["layers"][layer]["shrinks"] else len(view["stops"]) - stop
    return cells_of(view, layer) & 15 >= least
