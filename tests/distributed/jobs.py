"""Real ranks on loopback, forked from a server that has done the slow imports once."""

import logging
import multiprocessing
import os
import pickle
import time
import traceback
from pathlib import Path

import torch.distributed as dist

# torch's store looks up the name of each client's address. Keep that from the name server, which
# is not on loopback and may take seconds.
os.environ.setdefault("RES_OPTIONS", "attempts:0")
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(
    ["pytest", "torch._dynamo", "dwda_torch.optim", "dwda_torch.sensors", "dwda_torch.distributed"]
)
#: Only a test that has hung waits this long.
PATIENCE = 300


class Board:
    """Notes in a folder. Unlike a queue or an event, it survives a writer that is killed."""

    def __init__(self, folder):
        self.folder = Path(folder)

    def post(self, name, value=True):
        draft = self.folder / f"draft{os.getpid()}"
        draft.write_bytes(pickle.dumps(value))
        draft.replace(self.folder / name)

    def get(self, name, default=None):
        path = self.folder / name
        return pickle.loads(path.read_bytes()) if path.exists() else default

    def wait(self, name):
        end = time.monotonic() + PATIENCE
        while not (self.folder / name).exists():
            assert self.get("failure") is None, self.get("failure")
            assert time.monotonic() < end, f"nobody posted {name!r}"
            time.sleep(0.01)
        return self.get(name)


class Job(Board):
    """Starts ranks as torchrun would, with the store in this process unless rank 0 is to host."""

    def __init__(self, folder):
        super().__init__(folder)
        self.store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
        self.port = self.store.port
        self.ranks, self._started = {}, []

    def let_rank_0_host(self):
        self.store = None

    def start(self, rank, size, work, *args):
        env = {
            "RANK": rank,
            "WORLD_SIZE": size,
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": self.port,
            "GLOO_SOCKET_IFNAME": "lo",
            "TORCHELASTIC_USE_AGENT_STORE": self.store is not None,
        }
        self.ranks[rank] = CONTEXT.Process(target=_main, args=(self.folder, env, work, args))
        self.ranks[rank].start()
        self._started.append(self.ranks[rank])

    def launch(self, size, work, *args):
        for rank in range(size):
            self.start(rank, size, work, *args)

    def results(self, ranks):
        """What these ranks returned, once they have exited cleanly."""
        values = [self.wait(f"result{rank}") for rank in ranks]
        for rank in ranks:
            self.ranks[rank].join(PATIENCE)
            assert self.ranks[rank].exitcode == 0
        return values

    def run(self, size, work, *args):
        self.launch(size, work, *args)
        return self.results(range(size))

    def warnings(self, rank):
        return (self.folder / f"log{rank}").read_text().splitlines()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._started:
            process.kill()
            process.join()


def _main(folder, env, work, args):
    os.environ.update({name: str(value) for name, value in env.items()})
    board, rank = Board(folder), env["RANK"]
    logging.getLogger("dwda_torch").addHandler(logging.FileHandler(folder / f"log{rank}"))
    try:
        board.post(f"result{rank}", work(board, rank, *args))
    except BaseException:
        board.post("failure", f"rank {rank}: {traceback.format_exc()}")
        raise
