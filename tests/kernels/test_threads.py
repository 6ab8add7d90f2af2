import subprocess
import sys
import threading

import pytest
import torch

from torchpq_kernels.threads import run_chunks

AFTER_THE_MAIN_THREAD = """
import threading, torch, torchpq
torch.set_num_threads(2)

def search():
    threading.main_thread().join()
    graph = torchpq.Graph(*torchpq.generators.grid(100, 100))
    print(torch.equal(torchpq.sssp(graph, range(64)).distances[63], torchpq.sssp(graph, 63).distances))

threading.Thread(target=search).start()
"""


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_thread():
    assert subprocess.check_output([sys.executable, "-c", AFTER_THE_MAIN_THREAD], text=True) == "True\n"


def test_a_helpers_error_reaches_the_caller(monkeypatch):
    def run(rows):
        both_have_begun.wait(timeout=60)
        if threading.current_thread() is not caller:
            raise MemoryError

    caller = threading.current_thread()
    both_have_begun = threading.Barrier(2)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    with pytest.raises(MemoryError):
        run_chunks(run, 2, 1)
