import contextlib
import datetime
import functools
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest
from problems import ROSENBROCK_BOX, ROSENBROCK_START, rosenbrock

import jaxbound as jb

TESTS = Path(__file__).parents[1]
VERSION_1 = TESTS / "data" / "journal-version-1.jsonl"
# The arguments that the version 1 file was written with. Neither may ever change.
VERSION_1_ARGS = (1.0, {"weights": np.arange(3.0), "name": "run", "sizes": (2, None)}, Path("a/b"))


def solve(path, calls, *args, start=ROSENBROCK_START, stop_after=None, meddle=None, **options):
    def fun(x, *_):
        if meddle and len(calls) == 10:
            meddle()
        if len(calls) == stop_after:
            raise InterruptedError
        calls.append(x)
        return np.nan if x[0] < -1.3 else rosenbrock(x)

    box = jb.black_box(fun, journal=path)
    return jb.minimize(box, start, args, method="bfgs", **ROSENBROCK_BOX, **options)


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    path, calls = tmp_path_factory.mktemp("journal") / "whole.jsonl", []
    return solve(path, calls), np.array(calls), path.read_bytes()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "journal.jsonl"


def test_a_line_for_each_evaluation(reference):
    result, points, content = reference
    header, *lines = map(json.loads, content.splitlines())
    assert header["version"] == 1
    assert len(lines) == result.nfev
    np.testing.assert_array_equal([line["x"] for line in lines], points)


def test_resuming_repeats_nothing_and_ends_the_same(reference, path):
    calls = []
    with pytest.raises(InterruptedError):
        solve(path, calls, stop_after=20)
    result = solve(path, calls)
    np.testing.assert_array_equal(calls, reference[1])
    np.testing.assert_array_equal(result.x, reference[0].x)
    assert path.read_bytes() == reference[2]


@pytest.mark.parametrize("length", [0, 5, 40, 1000, -30, -1])
def test_a_half_written_line_is_dropped(reference, path, length):
    path.write_bytes(reference[2][:length])
    calls = []
    solve(path, calls)
    kept = max(reference[2][: length + 1 or None].count(b"\n") - 1, 0)
    assert len(calls) == reference[0].nfev - kept
    assert path.read_bytes() == reference[2]


def test_a_file_saved_by_a_windows_editor_replays(reference, path):
    path.write_bytes(b"\xef\xbb\xbf" + reference[2].replace(b"\n", b"\r\n") + b"\r\n")
    assert solve(path, [], stop_after=0).success


@pytest.mark.parametrize(
    ("spoil", "changes", "message"),
    [
        (lambda text: text.replace(b"24.1", b"25.1", 1), {}, "line 2 .* damaged"),
        (lambda text: text[:300] + text[320:], {}, "damaged"),
        (lambda text: text.replace(b'"version": 1', b'"version": 2'), {}, "version 2"),
        (lambda text: b"my notes", {}, "not a journal"),
        (lambda text: text[:-9], {"start": ROSENBROCK_START.astype(np.float32)}, "other dtype"),
        (lambda text: text.replace(b"[2]", b"[3]", 1), {}, "other shapes"),
    ],
)
def test_a_wrong_file_is_refused_and_left_alone(reference, path, spoil, changes, message):
    path.write_bytes(spoil(reference[2]))
    with pytest.raises(ValueError, match=message) as caught:
        solve(path, [], stop_after=0, **changes)
    assert path.name in str(caught.value)
    assert path.read_bytes() == spoil(reference[2])


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (np.arange(3.0), np.arange(3.0) + 1e-15),
        (datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)),
        (functools.partial(max, 1), functools.partial(max, 2)),
    ],
)
def test_other_args_are_refused(path, one, other):
    solve(path, [], one, max_evals=3)
    with pytest.raises(ValueError, match="other args"):
        solve(path, [], other, max_evals=3)


def test_args_that_cannot_be_told_apart_are_named(path):
    with pytest.warns(UserWarning, match="cannot tell one object in args from another"):
        solve(path, [], object(), max_evals=3)


def test_lines_that_end_in_a_carriage_return_replay(reference, path):
    content, calls = reference[2].replace(b"\n", b"\r"), []
    path.write_bytes(content)
    assert solve(path, calls).fun == reference[0].fun
    assert (calls, path.read_bytes()) == ([], content)


@pytest.mark.parametrize("whole_lines", [0, 3])
def test_lines_that_were_joined_are_not_taken_for_a_torn_one(reference, path, whole_lines):
    content = reference[2].replace(b"\n", b" ").replace(b"} {", b"}\n{", whole_lines)
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        solve(path, [])
    assert path.read_bytes() == content


def test_version_1_stays_readable(path):
    shutil.copy(VERSION_1, path)
    lines = [json.loads(line) for line in path.read_text().splitlines()[1:]]
    assert any(line["value"] == "nan" for line in lines)
    for line in lines:
        calls = []
        result = solve(path, calls, *VERSION_1_ARGS, start=line["x"], max_iter=0)
        assert not any(np.array_equal(line["x"], point) for point in calls)
        np.testing.assert_equal(float(result.fun), float(line["value"]))


def test_ask_and_tell_replays_even_noise(path):
    def run(tells):
        noise = np.random.default_rng(tells)
        with jb.AskTell(ROSENBROCK_START, method="bfgs", journal=path, **ROSENBROCK_BOX) as loop:
            for _ in range(tells):
                loop.tell(rosenbrock(loop.ask()) + 1e-13 * noise.normal())
            return loop.ask(), loop.result().nfev

    np.testing.assert_equal(run(31), run(0))
    assert path.read_bytes().count(b"\n") == 32


def test_a_newer_solve_in_the_process_takes_over(path):
    older = jb.AskTell(ROSENBROCK_START, method="bfgs", journal=path)
    older.ask()
    newer = jb.AskTell(ROSENBROCK_START, method="bfgs", journal=path)
    with newer, pytest.raises(BlockingIOError, match="taken over"):
        older.tell(1.0)


def test_under_jit(reference, path):
    path.write_bytes(reference[2][:1000])
    calls = []
    result = jax.jit(lambda start: solve(path, calls, start=start))(ROSENBROCK_START)
    assert result.success
    assert len(calls) < result.nfev


@pytest.mark.skipif(os.name != "posix", reason="only there can a folder be synced")
def test_the_folder_is_synced_before_the_first_evaluation(path, monkeypatch):
    synced, fsync = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(os.fstat(file)) or fsync(file))
    with pytest.raises(InterruptedError):
        solve(path, [], stop_after=0)
    assert [one.st_ino for one in synced] == [path.stat().st_ino, path.parent.stat().st_ino]


@pytest.mark.parametrize(
    "meddle",
    [
        lambda path: path.rename(path.with_name("moved")),
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:500]),
        lambda path: Path(shutil.copy(path, path.with_name("copy"))).replace(path),
    ],
    ids=["moved", "emptied", "cut", "replaced by a copy"],
)
def test_a_file_that_goes_during_a_solve_is_written_again(reference, path, meddle):
    solve(path, [], meddle=lambda: meddle(path))
    assert path.read_bytes() == reference[2]


def test_another_file_in_its_place_is_left_alone(path):
    with pytest.raises(ValueError, match="not a journal"):
        solve(path, [], meddle=lambda: path.write_text("my notes"))
    assert path.read_text() == "my notes"


def test_a_folder_that_goes_during_a_solve_is_named(reference, tmp_path):
    before, after, calls = tmp_path / "before", tmp_path / "after", []
    before.mkdir()
    with pytest.raises(FileNotFoundError, match="went during the solve"):
        solve(before / "journal", [], meddle=lambda: before.rename(after))
    solve(after / "journal", calls)
    np.testing.assert_array_equal(calls, reference[1][10:])


@contextlib.contextmanager
def read_only(content, folder_mode):
    """A journal that this process may not write to. Root may write anything, so it steps down."""
    user = os.geteuid()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "journal.jsonl")
        path.write_bytes(content)
        path.chmod(0o444)
        path.parent.chmod(folder_mode)
        os.seteuid(user or 65534)
        try:
            yield path
        finally:
            os.seteuid(user)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("folder_mode", [0o555, 0o777], ids=["folder", "file"])
def test_a_read_only_journal_replays_as_far_as_it_goes(reference, folder_mode):
    with read_only(reference[2] + b'{"x": [0.', folder_mode) as path:
        np.testing.assert_array_equal(solve(path, [], stop_after=0).x, reference[0].x)
    with (
        read_only(reference[2][:1000], folder_mode) as path,
        pytest.raises(PermissionError, match="lacks an evaluation"),
    ):
        solve(path, [], stop_after=0)


CHILD = """
import sys, time, jax, jaxbound as jb
from problems import *
jax.config.update("jax_enable_x64", True)
count = 0
def fun(x):
    global count
    count += 1
    if count == 25:
        print("busy", flush=True)
        time.sleep(600)
    return float("nan") if x[0] < -1.3 else rosenbrock(x)
box = jb.black_box(fun, journal=sys.argv[1])
jb.minimize(box, ROSENBROCK_START, method="bfgs", **ROSENBROCK_BOX)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_process_held_the_lock_and_lost_nothing(reference, path):
    command = [sys.executable, "-c", CHILD, str(path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=TESTS) as child:
        try:
            assert child.stdout.readline().strip() == b"busy"
            with pytest.raises(BlockingIOError, match="in use by another process"):
                solve(path, [])
        finally:
            child.send_signal(signal.SIGKILL)
    calls = []
    result = solve(path, calls)
    np.testing.assert_array_equal(calls, reference[1][24:])
    np.testing.assert_array_equal(result.x, reference[0].x)
