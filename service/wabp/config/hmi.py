"""Keys for the browser view."""

from wabp.yamlfile import Section


class HmiOutput(Section):
    bind: str = "127.0.0.1:8080"
