"""Serves the HMI from the messages in a pipe, until the pipe closes."""

import asyncio
import logging
import os
import pickle
import socket
import threading
from contextlib import suppress
from typing import BinaryIO

from aiohttp import web

from wabp.hmi.board import Board
from wabp.hmi.messages import Message, Start
from wabp.hmi.server import make_app

_IDLE_CONNECTION_S = 30


def run(listener_descriptor: int, pipe: BinaryIO) -> None:
    logging.getLogger("aiohttp.server").disabled = True  # a client's malformed requests must not fill the log
    with suppress(EOFError, pickle.UnpicklingError):
        asyncio.run(_serve(socket.socket(fileno=listener_descriptor), pickle.load(pipe), pipe))


async def _serve(listener: socket.socket, start: Start, pipe: BinaryIO) -> None:
    board, loop = Board(start.setup), asyncio.get_running_loop()

    async def take(message: Message) -> None:
        board.take(message)

    def read() -> None:
        try:
            with suppress(EOFError, pickle.UnpicklingError):
                while True:  # one at a time, so that a backlog stays in the service's bounded queue
                    asyncio.run_coroutine_threadsafe(take(pickle.load(pipe)), loop).result()
        except Exception:
            logging.exception("a message from the service could not be used")
            os._exit(1)
        os._exit(0)  # at once, even during a long layout: nothing here needs saving

    threading.Thread(target=read, daemon=True).start()
    runner = web.AppRunner(make_app(board, start.token), access_log=None, keepalive_timeout=_IDLE_CONNECTION_S)
    await runner.setup()
    await web.SockSite(runner, listener).start()
    await asyncio.Event().wait()
