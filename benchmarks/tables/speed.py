"""The tables of docs/speed.md."""

from recorder import figure

from tables.markdown import number, table

_EQUATIONS = {"burgers": "Burgers", "kdv": "KdV"}


def step_speed() -> str:
    rows = [
        [
            equation,
            figure("speed/step", name),
            figure("speed/compiled", f"{name}/over_eager"),
            figure("speed/compiled", f"{name}/over_weno5"),
        ]
        for name, equation in _EQUATIONS.items()
    ]
    headings = [
        "corrected step",
        "eager: speed-up over eager WENO-5",
        "compiled: speed-up over the eager corrected step",
        "compiled: speed-up over compiled WENO-5",
    ]
    return table(headings, rows)


def burgers_speed() -> str:
    weno5, etdrk4 = figure("speed/burgers", "weno5"), figure("speed/burgers", "etdrk4")
    rows = [
        ["WENO-5, at its largest stable step", weno5["steps"], weno5["speedup"]],
        ["ETDRK4", etdrk4["steps"], etdrk4["speedup"]],
    ]
    return table(["rival", "its time steps", "speed-up of the corrected run over it"], rows)


def kolmogorov_speed() -> str:
    ways = {
        "pytorch": "in PyTorch",
        "network_in_c": "with the network in C",
        "all_in_c": "with the solver in C too, by `--compile`",
    }
    rows = [[title, figure("speed/kolmogorov", f"speedup/{way}")] for way, title in ways.items()]
    rival = figure("speed/kolmogorov", "rival")
    return table(["corrected scheme", f"speed-up over {rival}"], rows)


def loop_speed() -> str:
    rivals = {"fewest_steps": "in the fewest steps that hold", "quarter_step": "at a quarter of dt"}
    rows = []
    for name, title in rivals.items():
        rival = figure("speed/loop", name)
        rows.append([title, rival["steps"], rival["error"], rival["speedup"]])
    headings = ["plain FTCS in NumPy", "its steps", "its error", "speed-up of the corrected loop"]
    return table(headings, rows)


def call_speed() -> str:
    cold_starts = figure("speed/calls", "cold_start_seconds")
    speedups = figure("speed/calls", "over_pytorch")
    rows = [
        [f"`{name}`", speedups.get(name), cold_starts.get(name)] for name in speedups | cold_starts
    ]
    headings = [
        "corrector",
        "speed-up of `correct(u)` over `native=False`",
        "seconds that the first `start` takes to compile",
    ]
    return table(headings, rows)


def network_speed() -> str:
    rows = [
        [f"`{name}`", network["over_onnxruntime"], network["gflops"]]
        for name, network in figure("speed/networks", "networks").items()
    ]
    return table(["network", "speed-up over onnxruntime", "GFLOP/s, called from Python"], rows)


def front_speed() -> str:
    keys = ["microseconds_a_cell", "gflops", "winograd_speedup", "compile_seconds"]
    rows = [[name, *map(case.get, keys)] for name, case in figure("speed/fronts").items()]
    headings = [
        "grid, and the network's `channels`",
        "µs a cell",
        "GFLOP/s, counted as for direct sums",
        "speed-up from Winograd's method",
        "seconds to compile",
    ]
    return table(headings, rows)


def front_skipping() -> str:
    shares = ["all", "a quarter", "a sixteenth", "none"]
    rows = [
        [name, *(number(case["time_over_unskipped"][share], 3) for share in shares)]
        for name, case in figure("speed/fronts").items()
    ]
    headings = ["grid, and the network's `channels`", "all cells move", *shares[1:]]
    return table(headings, rows)


def check_costs() -> str:
    def percent(shares: float | list[float]) -> str:
        runs = shares if isinstance(shares, list) else [shares]
        return f"{number([round(100 * share) for share in runs])}%"

    audit = figure("speed/audit")
    rows = [
        ["shape", "`correct(u)`, the worst of five correctors", figure("speed/checks", "worst")],
        ["audit", "`simulate` of 8 Burgers samples to t = 100", audit["burgers"]],
        ["audit", "`simulate` of 8 NLS samples to t = 2000", audit["nls"]],
    ]
    return table(["check", "work", "time added"], [[*row, percent(share)] for *row, share in rows])


def scaling() -> str:
    rows = [
        ["a Burgers run", "samples, from 100", "time", figure("speed/scaling", "samples")],
        ["a Burgers run", "points, from 256", "time", figure("speed/scaling", "points")],
        ["a Burgers run", "steps, from 25", "time", figure("speed/scaling", "steps")],
        [
            "`correct(u)` in C, for shallow water",
            "points, from 64²",
            "time",
            figure("speed/calls", "ten_times_the_points"),
        ],
        ["`simulate`", "steps and frames", "memory", figure("speed/scaling", "simulate_memory")],
    ]
    return table(["work", "with ten times the", "what is measured", "grows by a factor of"], rows)


def peer_speed() -> str:
    rows = []
    for points, by_batch in figure("speed/peers", "speedup").items():
        for batch, speedups in by_batch.items():
            rows.append([points, batch, speedups["torchfsm"], speedups["exponax"]])
    versions = figure("speed/peers", "versions")
    headings = [
        "grid points",
        "samples in the batch",
        f"speed-up over torchfsm {versions['torchfsm']}",
        f"speed-up over exponax {versions['exponax']}, compiled",
    ]
    return table(headings, rows)


BLOCKS = [
    step_speed,
    burgers_speed,
    kolmogorov_speed,
    loop_speed,
    call_speed,
    network_speed,
    front_speed,
    front_skipping,
    check_costs,
    scaling,
    peer_speed,
]
