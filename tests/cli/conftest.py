import pytest
import torch

from dwda_torch.cli import main


@pytest.fixture
def dwda(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder; returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    threads = torch.get_num_threads()
    yield run
    torch.set_num_threads(threads)


@pytest.fixture
def no_network_picture(monkeypatch):
    monkeypatch.setattr("dwda_torch.reporting.Logger._draw_network", lambda *_: None)


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of a short run's time."""
    monkeypatch.setattr("dwda_torch.monitor.dashboard.Dashboard.drawing", lambda self: lambda: None)
    monkeypatch.setattr("dwda_torch.monitor.dashboard.Dashboard.add", lambda self, rows_due=1: None)
