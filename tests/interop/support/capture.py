"""Reads SCTP off loopback. It needs root, so it is for programs that run in the guest."""

import socket
import struct
from collections.abc import Iterator

ETH_P_IP = 0x0800
SO_RCVBUFFORCE = 33


class Capture:
    """The user messages of the SCTP packets on loopback that go to one port."""

    def __init__(self, port: int) -> None:
        self._port = port
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(ETH_P_IP))
        self._socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 64 << 20)
        self._socket.setblocking(False)
        self._messages: list[tuple[int, int, bytes]] = []

    def messages(self) -> list[tuple[int, int, bytes]]:
        """Each with its stream and its payload protocol identifier."""
        try:
            while packet := self._socket.recv(1 << 16):
                if packet[9] == socket.IPPROTO_SCTP and int.from_bytes(packet[22:24]) == self._port:
                    self._messages += _data_chunks(packet[32:])
        except BlockingIOError:
            pass
        return self._messages


def _data_chunks(chunks: bytes) -> Iterator[tuple[int, int, bytes]]:
    while chunks:
        kind, length = struct.unpack_from("!BxH", chunks)
        if kind == 0:
            stream, ppid = struct.unpack_from("!HxxI", chunks, 8)
            yield stream, ppid, chunks[16:length]
        chunks = chunks[(length + 3) // 4 * 4 :]
