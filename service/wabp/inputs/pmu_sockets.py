"""The sockets of C37.118 inputs."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator, Callable
from ipaddress import IPv4Address
from typing import Any, TypeAlias

from wabp.config.pmu import Endpoint, is_multicast
from wabp.errors import InputError

_RECEIVE_BUFFER_BYTES = 2**23  # rides out a pause of the process; the system may grant less
_MAX_UNSENT_BYTES = 2**16

OnDatagram: TypeAlias = Callable[[bytes, str], None]  # the data, and its sender's address


class Link(asyncio.Protocol, asyncio.DatagramProtocol):
    """A TCP connection or a connected UDP socket, to a device that takes commands."""

    def __init__(self, receive: Callable[[bytes], None]) -> None:
        self.trouble: str | None = None  # why it no longer works
        self._receive = receive

    async def open(self, peer: Endpoint) -> None:
        loop = asyncio.get_running_loop()
        if peer.scheme == "tcp":
            stream, _ = await loop.create_connection(lambda: self, peer.host, peer.port)
            self._write: Callable[[bytes], None] = stream.write
            self._transport: Any = stream
        else:
            datagrams, _ = await loop.create_datagram_endpoint(lambda: self, remote_addr=(peer.host, peer.port))
            _enlarge_buffer(datagrams.get_extra_info("socket"))
            self._write, self._transport = datagrams.sendto, datagrams

    def send(self, command: bytes) -> None:
        if self._transport.is_closing():
            return
        self._write(command)
        if self._transport.get_write_buffer_size() > _MAX_UNSENT_BYTES:
            self._transport.abort()

    def close(self, last_words: bytes) -> None:
        self.send(last_words)
        self._transport.close()

    def data_received(self, data: bytes) -> None:
        self._receive(data)

    def datagram_received(self, data: bytes, addr: Any) -> None:
        self._receive(data)

    def error_received(self, exc: Exception) -> None:
        self.trouble = describe(exc)

    def connection_lost(self, exc: Exception | None) -> None:
        self.trouble = describe(exc) if exc else "the peer closed the connection"


def describe(error: BaseException) -> str:
    if isinstance(error, ConnectionRefusedError):
        return "the connection was refused"
    if isinstance(error, TimeoutError):
        return "no answer"
    return str(getattr(error, "strerror", None) or error)


def _enlarge_buffer(udp: socket.socket) -> None:
    with contextlib.suppress(OSError):
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)


class UdpPort(asyncio.DatagramProtocol):
    """A listening socket, which several inputs may share."""

    def __init__(self, address: Endpoint, interface: IPv4Address | None) -> None:
        self._address, self._interface = address, interface
        self._listeners: list[OnDatagram] = []
        self._transport: asyncio.BaseTransport | None = None

    @contextlib.asynccontextmanager
    async def listening(self, listener: OnDatagram) -> AsyncIterator[None]:
        self._listeners.append(listener)
        try:
            if len(self._listeners) == 1:
                loop = asyncio.get_running_loop()
                self._transport, _ = await loop.create_datagram_endpoint(lambda: self, sock=self._bind())
            yield
        finally:
            self._listeners.remove(listener)
            if self._transport and not self._listeners:
                self._transport.close()

    def datagram_received(self, data: bytes, addr: Any) -> None:
        for listener in self._listeners:
            listener(data, addr[0])

    def _bind(self) -> socket.socket:
        _, host, port = self._address
        with contextlib.ExitStack() as stack:
            try:
                family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
                udp = stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
                _enlarge_buffer(udp)
                if is_multicast(host):
                    udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # a standby may join the same group
                    membership = socket.inet_aton(host) + socket.inet_aton(str(self._interface or "0.0.0.0"))
                    udp.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
                udp.bind(address)
            except OSError as error:
                raise InputError(f"inputs: cannot listen on udp://{host}:{port}: {describe(error)}") from None
            stack.pop_all()
        return udp
