"""Where the evidence is weak, `init` asks, and writes nothing until it is answered."""

import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import user_logs
from tests.support.user_logs import OUTPUT, asked, at, config, guessed, requests, write, written


def vm(i, draw):
    created, cores = 300 * draw.randint(0, 8000), draw.choice([1, 2, 4, 8])
    usage = ",".join(f"{draw.uniform(0, 99):.4f}" for _ in range(3))
    life = f"{created},{created + 300 * draw.randint(1, 90)}"
    return f"vm{i}x,sub{i % 9},dep{i % 20},{life},{usage},Interactive,{cores},{1.75 * cores}"


def charge(i, draw):
    days = f"{at(97 * i, '%d/%m/%Y,%H:%M')},{at(97 * i + 50, '%d/%m/%Y,%H:%M')}"
    return f"{5000 + i % 4},{days},{draw.uniform(1, 30):.2f},Car park {i % 3}"


def bid(i, draw):
    prices = f"{draw.randint(0, 9)},300,{draw.randint(5, 200)}"
    return f"{i % 2},b{i},{20130606000104008 + 977 * i},{prices}"


@pytest.mark.parametrize(
    ("header", "row", "roles"),
    [
        ("", vm, ["time=#4", "end=#5", "demand=#10", "demand=#11"]),
        ("CP ID,Start Date,Start Time,End Date,End Time,Total kWh,Site", charge, ["demand=none"]),
        ("click,bidid,timestamp,slotprice,bidprice,payprice", bid, ["load=payprice"]),
        ("a,b,c", lambda i, d: f"{d.random()},{d.random()},{i % 2}", ["demand=none"]),
        ("date,temperature", lambda i, d: f"{at(i)},{d.randint(1, 30)}", ["demand=none"]),
        ("cpu_limit,cpu_request", lambda i, d: f"4,{d.randint(1, 4)}", ["demand=cpu_request"]),
        ("cpu,instances", lambda i, d: f"4,{d.randint(1, 4)}", ["demand=cpu"]),
        ("cpu,gpus_per_node", lambda i, d: "4,2", ["demand=cpu", "demand=gpus_per_node"]),
        ("cpu,price", lambda i, d: f"4,{d.randint(1, 4)}", ["value=price"]),
        ("time,cpu", lambda i, d: f"{d.randint(1, 900)},2", ["time=none"]),
        (
            "time,size,duration",
            lambda i, d: f"{at(10 * i)},2,{d.uniform(1, 4)}",
            ["duration=duration:h"],
        ),
        (
            "time,size,duration",
            lambda i, d: f"2026-03-01T12:00:{i % 60:02},2,{d.uniform(2, 4)}",
            ["duration=duration:s"],
        ),
        ("node,cpu,mem", lambda i, d: f"n{i},8,64", ["demand=cpu", "demand=mem"]),
        ("Anfang,Ende,cpu", lambda i, d: f"{at(i)},{at(i + 5)},2", ["time=Anfang", "end=Ende"]),
    ],
)
def test_weak_evidence_gets_a_command_that_settles_it(cli, header, row, roles):
    assert asked(cli, write("log", header, row)) == roles
    assert len(requests("log")) == 80


def test_the_question_shows_sample_values_and_says_that_there_is_no_header(cli):
    ran = cli("init", write("log", "", vm))
    assert (ran.status, ran.out) == (2, "")
    assert "log has no header" in ran.err
    assert "vm0x, vm1x, vm2x" in ran.err


def test_columns_by_number_lose_no_row_and_are_no_guess(cli):
    flags = ["--column=time=#4:s", "--column=end=#5", "--column=demand.cpu=#10"]
    assert written(cli, write("log", "", vm), *flags)["order"] == {"by": "time"}
    assert (len(requests("log")), guessed()) == (80, ["horizon", "[cost]", "[machines]"])
    assert "has no header" in cli("init", "log", "--column=load=cpu").err


def test_numbers_are_no_times_and_kinds_no_keys_merely_because_they_could_be(cli):
    def row(i, draw):
        return f"{i},{2026 + i / 365},{'ab'[i % 2]},{10 * i},k{i},{draw.randint(1, 8)},{1 + i % 2}"

    write("log", "lead_time,arrival_date_num,status,cpu_time,key,cpus,machines", row)
    assert written(cli, "log")["columns"] == {"demand": {"cpus": "cpus"}}


def test_a_long_count_from_the_start_of_a_trace_has_one_unit(cli):
    written(cli, write("log", "timestamp,cpu", lambda i, _: f"{25_000_000_000 * i},1"))
    assert [job.time for job in requests("log")] == [25_000_000_000 * i for i in range(80)]
    assert "epoch_unit" in guessed()


def test_none_overrules_what_would_be_found(cli):
    made = written(cli, user_logs.pods(), "--column=end=none", "--column=demand=none")
    assert ("completions" in made, made["columns"]["demand"]) == (False, {"requests": 1})


def test_flags_can_join_add_and_multiply_columns(cli):
    write("log", "d,t,n,each,a,b", lambda i, _: f"{at(i, '%Y-%m-%d,%H:%M')},2,3,4,{i}")
    flags = ["time=d+t", "demand.gpu=n*each*0.5", "duration=a+b:min"]
    written(cli, "log", *(f"--column={flag}" for flag in flags))
    job = requests("log")[1]
    assert (job.demand, job.duration, job.time) == ({"gpu": 3}, 300, 1_772_438_460_000_000)


def test_a_shell_reads_the_printed_command_as_it_was_meant(cli):
    name, log = "it's $(units) \x1b[2J é", "a b;.jsonl"
    write(log, "", lambda i, _: json.dumps({name: 1 + i % 3}))
    ran = cli("init", log, *OUTPUT)
    assert "\x1b" not in ran.err
    script = f"""shadowprice() {{ printf '%s\\0' "$@"; }}; {user_logs.printed_command(ran)}"""
    words = subprocess.check_output(["bash", "-c", script]).decode().split("\0")[:-1]
    assert cli(*words).status == 0
    assert list(config()["columns"]["demand"].values()) == [name]


def on_terminal(typed, *words):
    """The status of `init` on a real terminal, and all that the terminal showed."""
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "shadowprice", "init", *words, *OUTPUT]
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        os.write(ours, typed.encode())
        shown = b""
        try:
            while more := os.read(ours, 4096):
                shown += more
        except OSError:
            # Linux ends a terminal's output with an error.
            pass
    os.close(ours)
    return process.returncode, shown.decode()


def test_on_a_terminal_it_asks_and_asks_again_after_a_mistake(cli):
    status, shown = on_terminal("\n99\n1\ncores\n#10, #11\n", write("log", "", vm))
    assert status == 0, shown
    for said in "vm0x, vm1x", "the choices are 1 to", "'#1' to '#11'", "--column 'end=#5'":
        assert said in shown
    assert config()["columns"] == {
        "time": "#4",
        "end": "#5",
        "demand": {"#10": "#10", "#11": "#11"},
    }


def test_a_terminal_that_is_closed_gets_no_config(cli):
    status, shown = on_terminal("\x04", write("log", "", vm))
    assert (status, Path("c.toml").exists()) == (2, False)
    assert "shadowprice init log" in shown
