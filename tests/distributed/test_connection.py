"""One connection and one neighbour, mostly on a stand-in for gloo that is as strict as libuv's."""

import gc
import os
import re
import socket
import threading
import time
from datetime import timedelta
from pathlib import Path
from queue import SimpleQueue

import pytest
import torch

from dwda_torch import DWDA, graphs
from dwda_torch.distributed import Peers
from dwda_torch.distributed.transport import connection
from dwda_torch.distributed.transport.connection import Connection
from dwda_torch.distributed.transport.frames import (
    HEADER,
    PACKET,
    SLACK,
    Frame,
    FrameKind,
    FrameQueue,
    wire_size,
)
from dwda_torch.distributed.transport.handshake import Pair
from dwda_torch.distributed.transport.neighbour import Trigger
from dwda_torch.distributed.transport.outbox import Outbox
from dwda_torch.distributed.transport.world import poll


def eventually(done):
    assert poll(done, time.monotonic() + 60)


class Work:
    def __init__(self, finish=lambda: None):
        self.wait = lambda _: finish()


class StrictGroup:
    """A receive must have exactly the size of its message."""

    def __init__(self, incoming, outgoing):
        self.incoming, self.outgoing, self.posted, self.sent = incoming, outgoing, [], 0

    def rank(self):
        return 0

    def send(self, tensors, *_):
        self.sent += len(tensors[0])
        self.outgoing.put(tensors[0].clone())
        return Work()

    def recv(self, tensors, _, tag):
        if tag:  # How a connection is cut.
            self.incoming.put(None), self.outgoing.put(None)
            return Work()
        self.posted.append(tensors[0])
        return Work(self.fill)

    def fill(self):
        while self.posted:
            if (message := self.incoming.get()) is None:
                raise RuntimeError("closed")
            assert len(message) == len(self.posted[0])
            self.posted.pop(0).copy_(message)


class End:
    def __init__(self, incoming, outgoing):
        self.group = StrictGroup(incoming, outgoing)
        self.outbox, self.inbox = Outbox(), FrameQueue()
        queues = self.outbox, {FrameKind.ROUND: self.inbox}
        self.connection = Connection(Pair(self.group, self.group, None), *queues, limit=10_000)


@pytest.fixture
def ends():
    there, back = SimpleQueue(), SimpleQueue()
    both = End(back, there), End(there, back)
    yield both
    for end in both:
        end.connection.close()
        assert end.connection.error is None


def noise(size):
    return torch.randint(256, (size,), dtype=torch.uint8)


def test_frames_of_any_size_need_no_receive_longer_than_its_message(ends):
    sender, receiver = ends
    inline, total = PACKET - HEADER.size, 0
    for round, size in enumerate([0, 1, inline - 1, inline, inline + 1, 5000, 3]):
        for bulk in (None, noise(77)):
            frame = Frame(FrameKind.ROUND, round, 9, bytearray(noise(size).tolist()) or None, bulk)
            sender.outbox.put(frame)
            eventually(lambda: receiver.inbox or receiver.connection.ended)
            found, total = receiver.inbox.take(round), total + wire_size(frame)
            assert found[:4] == frame[:4]
            assert found.bulk is None if bulk is None else torch.equal(found.bulk, bulk)
    assert sender.group.sent == sender.outbox.bytes_sent == total


def test_an_early_bulk_crosses_once_and_joins_only_the_frame_that_has_it(ends):
    sender, receiver = ends
    early, other, body = noise(1000), noise(1000), bytearray(b"note")
    for round, bulk in ((1, early), (2, other)):
        sender.outbox.put(Frame(FrameKind.EARLY, bulk=early))
        eventually(lambda: not sender.outbox)
        sender.outbox.put(Frame(FrameKind.HEARTBEAT))
        sender.outbox.put(Frame(FrameKind.ROUND, round, body=body, bulk=bulk))
        eventually(lambda round=round: receiver.inbox.newest() == round)
        frame = receiver.inbox.take(round)
        assert frame.body == body and torch.equal(frame.bulk, bulk)
    assert sender.group.sent == 6 * PACKET + 3 * 1000 + 1


def test_an_early_bulk_that_has_not_left_goes_with_its_round():
    outbox, bulk = Outbox(), noise(10)
    outbox.put(Frame(FrameKind.EARLY, bulk=bulk))
    outbox.put(frame := Frame(FrameKind.ROUND, 1, body=bytearray(1), bulk=bulk))
    assert outbox.peek() == [frame]


def test_only_the_newest_message_waits_for_a_slow_link():
    outbox, early, body = Outbox(newest_only=True), noise(10), bytearray(1)
    outbox.put(Frame(FrameKind.EARLY, bulk=early))
    outbox.get()
    outbox.put(Frame(FrameKind.ROUND, 1, body=body, bulk=early))
    outbox.put(Frame(FrameKind.MERGED, 2))
    for round in range(3, 100):  # The link is in the graph in every tenth round.
        outbox.put(Frame(FrameKind.ROUND, round, body=None if round % 10 else body))
        if not round % 10:
            outbox.put(Frame(FrameKind.FOLLOW_UP, round, body=body))
    waiting = [(frame.kind.name, frame.round) for frame in outbox.peek()]
    assert waiting == [("ROUND", 1), ("MERGED", 2), ("ROUND", 90), ("FOLLOW_UP", 90), ("ROUND", 99)]
    assert outbox.bytes_sent == PACKET + 10


def test_a_frame_is_seen_to_arrive_until_it_stalls(ends):
    receiver, packet = ends[1], bytearray(HEADER.pack(0, 1, 0, 0, 0, 9000)).ljust(PACKET, b"\0")
    receiver.group.incoming.put(torch.frombuffer(packet, dtype=torch.uint8))
    eventually(lambda: len(receiver.group.posted) == 2)
    assert not receiver.connection.is_arriving()
    receiver.group.posted[0][:5000] = 0
    assert receiver.connection.is_arriving() and not receiver.connection.is_arriving()


def test_an_inbox_that_nobody_reads_stays_bounded(ends):
    sender, receiver = ends
    for round in range(1, 101):
        sender.outbox.put(Frame(FrameKind.ROUND, round, body=bytearray(1), bulk=noise(1000)))
        eventually(lambda round=round: receiver.inbox.newest() == round)
    frames = receiver.inbox.peek()
    assert len(frames) <= 4 * SLACK
    assert [frame.round for frame in frames if frame.bulk is not None] == [99, 100]


@pytest.mark.parametrize("fields", [(99, 0, 0, 0, 0, 0), (0, -1, 0, 0, 0, 0), (0, 1, 0, 0, 0, -5)])
def test_a_malformed_header_ends_the_connection(ends, fields):
    packet = bytearray(HEADER.pack(*fields)).ljust(PACKET, b"\0")
    ends[1].group.incoming.put(torch.frombuffer(packet, dtype=torch.uint8))
    eventually(lambda: ends[1].connection.ended)
    assert ends[1].connection.ended == "sent a malformed frame"


@pytest.mark.parametrize("limit", [10_000, 30_000])
def test_a_frame_over_the_limit_waits_for_a_higher_one_or_a_refusal(ends, limit):
    sender, receiver = ends
    sender.outbox.put(Frame(FrameKind.ROUND, 1, bulk=noise(20_000)))
    eventually(lambda: receiver.connection._wanted)
    receiver.connection.admit(limit)
    receiver.connection.refuse_oversized()
    eventually(lambda: receiver.inbox or receiver.connection.ended)
    assert bool(receiver.inbox) == (limit > 20_000) != bool(receiver.connection.ended)


def resources():
    gc.collect()
    return threading.active_count(), len(os.listdir("/proc/self/fd"))


def die_in_mid_message(board, rank):
    peers = Peers(graphs.path(2), timeout=60)
    x = torch.zeros(2**24, requires_grad=True)
    DWDA([torch.zeros(1, requires_grad=True)], Peers([[], []]))  # It opens the store.
    before = resources()
    opt = DWDA([x], peers, schedule="constant", average=False)
    if rank == 1:
        board.post("pid", os.getpid())
        opt.step()
        time.sleep(1000)
    victim, buffers, allocate = board.wait("pid"), [], connection.allocate

    def marked(size):
        buffers.append(allocate(size).fill_(1))
        return buffers[-1]

    def kill():
        eventually(lambda: buffers)
        while buffers[0][0]:
            time.sleep(0)
        os.kill(victim, 9)

    connection.allocate = marked
    connection._SEND_PATIENCE = timedelta(seconds=10)  # This rank's message may break off too.
    (killer := threading.Thread(target=kill)).start()
    opt.step()
    killer.join()
    broke_off = bool(buffers[0][-1])
    peers.close()
    eventually(lambda: resources() == before)
    return broke_off, before, resources()


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="it counts sockets in /proc")
def test_a_neighbour_killed_in_mid_message_leaks_no_thread_or_socket(job):
    job.launch(2, die_in_mid_message)
    broke_off, before, after = job.results([0])[0]
    if not broke_off:
        pytest.skip("the whole message came before the signal")
    assert after == before


def sockets():
    links = (Path("/proc/self/fd", fd) for fd in os.listdir("/proc/self/fd"))
    return {name for link in links if link.exists() and "socket" in (name := os.readlink(link))}


def load_with_a_worker(board, rank):
    """The sockets that Peers opened and that a worker still holds; and one of the user's own."""
    before = sockets()
    with Peers(graphs.path(2)) as peers, socket.create_server(("127.0.0.1", 0)) as own:
        x = torch.tensor(float(rank), requires_grad=True)
        opt = DWDA([x], peers)
        ours = sockets() - before
        loader = torch.utils.data.DataLoader(
            [0], num_workers=1, multiprocessing_context="fork", collate_fn=lambda _: list(sockets())
        )
        (held,) = loader
        opt.step()
        kept = os.readlink(f"/proc/self/fd/{own.fileno()}") in held
        return len(ours), len(ours & set(held)), kept, x.item()


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="it counts sockets in /proc")
def test_a_forked_worker_holds_no_link_open(job):
    job.let_rank_0_host()
    (hosted, *_), _ = results = job.run(2, load_with_a_worker)
    for opened, held, kept, x in results:
        # Two links and their listeners go. A client of the store and the user's own socket stay.
        assert opened >= 6 and (held, kept, x) == (2, True, 0.5)
    assert hosted >= 9


def listening(board, rank):
    Peers(graphs.path(2))
    port, lines = int(os.environ["MASTER_PORT"]), []
    for table in Path("/proc/net").glob("tcp*"):
        lines += [line.split() for line in table.read_text().splitlines()]
    return [line[1] for line in lines if line[3] == "0A" and line[1].endswith(f":{port:04X}")]


@pytest.mark.skipif(not Path("/proc/net/tcp").exists(), reason="it reads /proc")
def test_the_store_listens_only_at_master_addr(job):
    job.let_rank_0_host()
    job.start(0, 2, listening)
    assert job.results([0]) == [[f"0100007F:{job.port:04X}"]]


def test_the_architecture_page_lists_the_state_machine():
    page = (Path(__file__).parents[2] / "docs/reference/architecture.md").read_text()
    drawn = set(re.findall(r"^ +(\w+) --> (\w+): (\w+)", page, re.MULTILINE))
    table = {(s.name, t.value[0].name, t.name) for t in Trigger for s in t.value[1:]}
    assert drawn == table
