"""The floor for latency: ADDRESS SKIP SIZE PORT... publishes once for each SIZE bytes read after the first SKIP."""

import asyncio
import sys

import uvloop
import zmq


async def relay(address: str, skip: int, size: int, ports: list[int]) -> None:
    publisher = zmq.Context().socket(zmq.PUB)
    publisher.bind(address)
    received = -skip

    class Reader(asyncio.Protocol):
        def data_received(self, data: bytes) -> None:
            nonlocal received
            received += len(data)
            while received >= size:
                received -= size
                publisher.send(b"relayed", zmq.SNDMORE)
                publisher.send(bytes(250))

    for port in ports:
        await asyncio.get_running_loop().create_connection(Reader, "127.0.0.1", port)
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(relay(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), [int(port) for port in sys.argv[4:]]))
