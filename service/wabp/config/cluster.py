"""Keys for running on several machines."""

from wabp.yamlfile import Section


class ClusterSettings(Section):
    servers: tuple[str, ...] = ("nats://127.0.0.1:4222",)
