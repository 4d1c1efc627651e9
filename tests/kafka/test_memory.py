"""The work of a step leaves no objects behind, and what is freed goes back to the system."""

import gc
import os
import platform
import subprocess
import sys

import pytest

from tests.support.clients import Clients, until

THREADS_THAT_FREE_THEIR_BUFFERS = """
import sys, threading
from pathlib import Path
from thompson_agent.kafka import memory

def resident():
    memory.release_free_memory()
    return int(Path("/proc/self/statm").read_text().split()[1])

def fetch():
    buffer = b"x" * 8_000_000
    together.wait()

if sys.argv[1] == "shared":
    memory.share_one_heap()
len(b"x" * 16_000_000)  # Once it has freed this much, glibc serves smaller buffers from its heaps.
before, together = resident(), threading.Barrier(4)
threads = [threading.Thread(target=fetch) for _ in range(4)]
for step in (threading.Thread.start, threading.Thread.join):
    list(map(step, threads))
print(resident() - before)
"""


def live_objects():
    sys._clear_type_cache()  # It keeps up to 4,096 names.
    gc.collect()
    return sys.getallocatedblocks()


def test_the_calls_of_a_step_leave_no_objects_behind(apache_kafka, client_name, prefix):
    with Clients(apache_kafka.bootstrap, client_name, prefix) as kafka:
        topics = [kafka.topic(name) for name in "abcd"]
        places = [(topic, 0) for topic in topics]
        member, writer = kafka.member(topics[0]), kafka.writer("a")
        reader, assignment = kafka.reader(dict.fromkeys(places, 0)), until(member.poll)

        def objects_after(steps):
            for _ in range(steps):
                member.poll()
                kafka.cluster.topic_ids(topics)
                kafka.cluster.partition_counts(topics)
                kafka.cluster.end_offsets(places)
                writer.begin()
                writer.send(*places[0], b"key", b"value", [("header", b"")])
                writer.send_many(*places[1], b"key", [b"1", b"2"])
                writer.commit(reader.positions(), assignment)
                reader.poll(0, 100)
            return live_objects()

        before = objects_after(50)
        assert objects_after(150) - before < 300


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's heaps are trimmed")
def test_the_buffers_that_threads_have_freed_go_back_to_the_system(monkeypatch):
    monkeypatch.delenv("MALLOC_ARENA_MAX", raising=False)

    def bytes_kept(heaps):
        command = [sys.executable, "-c", THREADS_THAT_FREE_THEIR_BUFFERS, heaps]
        return int(subprocess.check_output(command)) * os.sysconf("SC_PAGE_SIZE")

    assert bytes_kept("shared") < 2e6 < 16e6 < bytes_kept("separate")
