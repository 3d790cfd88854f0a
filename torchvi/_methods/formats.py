"""What a checkpoint holds of each method: format version 7.

Each record maps the keys of the file to the attributes that hold their values. An attribute may be
renamed freely. Any change to a key, or to what it means, needs a new version and a migration in
`_monitors/migration.py`.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

Record = Mapping[str, str]

METHOD: Record = {
    "steps": "steps",
    "drawn": "drawn",
    "finished": "finished",
    "failed": "failed",
    "failure": "failure",
    "constants": "constants",
}
HISTORY: Record = {"series": "series"}

# The methods that take one step for each batch. Some games add "epochs", "buffers", "windows",
# "radius", "progress" and "multipliers". "optimizers" lists the state of each torch optimizer, with
# its "scheduler" and its first "settings".
STREAMING: Record = {
    **METHOD,
    "x": "x",
    "total": "total",
    "summed": "summed",
    "next_check": "next_check",
    "passed_with": "passed_with",
}
SCHEDULED: Record = {**STREAMING, "upcoming": "upcoming", "ratios": "ratios"}
TRAINING: Record = {
    **STREAMING,
    "squares": "squares",
    "seen": "seen",
    "lookahead": "lookahead",
    "rates": "rates",
    "anchor": "anchor",
}
MULTIPLIERS: Record = {
    "seen": "seen",
    "squares": "squares",
    "excess": "excess",
    "error": "error",
    "noise": "noise",
    "bias": "bias",
    "cost_slopes": "cost_slopes",
    "slopes": "slopes",
    "held": "held",
}

# Extragradient.
DESCENT: Record = {
    "x": "x",
    "value": "value",
    "offset": "offset",
    "gain": "gain",
    "size": "size",
    "length": "length",
    "step": "step",
    "guess": "guess",
    "visited": "visited",
    "error": "error",
    "settled": "settled",
    "stalled": "stalled",
    "failed": "failed",
    "failure": "failure",
    "best": "best",
    "best_at": "best_at",
    "steps": "steps",
    "rounds": "rounds",
}
EXTRAGRADIENT: Record = {**METHOD, "descent": "descent"}
GROWING: Record = {
    **METHOD,
    "store": "store",
    "pool": "pool",
    "overflow": "overflow",
    "target": "target",
    "blind_stages": "blind_stages",
    "solved": "solved",
    "wobble": "wobble",
    "last_error": "last_error",
}
SAMPLED_EXTRAGRADIENT: Record = {
    **GROWING,
    "descent": "descent",
    "anchor": "anchor",
    "anchor_reach": "anchor_reach",
    "anchor_value": "anchor_value",
    "noise": "noise",
    "age": "age",
    "stage_rounds": "stage_rounds",
}

# `auto`.
AUTO: Record = {**METHOD, "strategy": "strategy"}
SAMPLED_AUTO: Record = {
    **GROWING,
    "z": "z",
    "offset": "offset",
    "widths": "widths",
    "used": "used",
    "mismatch": "mismatch",
    "corrections": "corrections",
    "stuck": "stuck",
    "responses": "responses",
    "strategy": "strategy",
}
# Beside these, "phase" has the record of the present phase, or None.
STRATEGY: Record = {
    "index": "_index",
    "last": "_last",
    "spare": "spare",
    "trusted": "_is_trusted",
    "guess": "_guess",
    "warm": "_warm",
    "left": "has_left",
    "origin": "origin",
    "shown": "shown",
    "length": "length",
    "ended": "ended",
    "spent": "_is_phase_over",
    "escape": "_escape",
    "futile": "_idle_polishes",
    "best": "best",
    "trouble": "trouble",
    "refutations": "refutations",
    "walls": "_walls",
}
REFUTATIONS: Record = {
    "points": "_points",
    "dynamics": "dynamics",
    "resting": "resting",
    "rounds": "_rounds",
}
INCUMBENT: Record = {
    "x": "x",
    "unknowns": "unknowns",
    "by_spare": "by_spare",
    "error": "error",
    "residual": "_residual",
    "solved": "solved",
}
TROUBLE: Record = {
    "grown": "_grown",
    "broken": "_broken",
    "failure": "_failure",
    "infeasible": "is_infeasible",
}
PATIENCE: Record = {"best": "_best", "waited": "_waited", "age": "_age"}
WARM: Record = {"z": "_z"}
# "iterate" lists z, gaps, duals, rows, columns and damping; "fit" z, rows, columns, damping and
# misfit.
INTERIOR: Record = {
    "first": "_first",
    "iterate": "_iterate",
    "due": "_due",
    "tries": "_tries",
    "cramped": "_cramped",
    "retreats": "_retreats",
    "waited": "_waited",
    "patience": "_patience",
}
PLAY: Record = {
    "z": "_z",
    "estimates": "_estimates",
    "rows": "_rows",
    "columns": "_columns",
    "shift": "_shift",
    "penalty": "_penalty",
    "violation": "_violation",
    "residual": "_first_residual",
    "moved": "_moved",
    "longest": "_longest",
    "good": "_was_good",
    "bend": "_bend",
    "relaxed": "_is_relaxed",
    "due": "_due",
    "age": "_age",
}
LEAST_SQUARES: Record = {"fit": "_fit", "patience": "_patience"}
RESPONDING: Record = {
    "x": "_x",
    "moved": "_has_moved",
    "share": "_share",
    "trail": "_trail",
    "gainers": "_gainers",
}
FIRST_ORDER: Record = {"descent": "_descent"}

# The search of a game with leaders.
LEADERS: Record = {
    **METHOD,
    "z": "z",
    "round": "round",
    "wide_rounds": "wide_rounds",
    "turn": "turn",
    "task": "task",
    "is_wide": "is_wide",
    "is_fallback": "is_fallback",
    "error": "error",
    "has_failed": "has_failed",
    "has_run_away": "has_run_away",
    "is_settled": "is_settled",
    "turn_start": "turn_start",
    "longest_move": "longest_move",
    "trail": "trail",
    "rate": "rate",
    "refuted_cost": "refuted_cost",
    "refutation": "refutation",
}


class Stateful:
    RECORD: ClassVar[Record] = {}

    def state_dict(self) -> dict[str, Any]:
        values = {key: getattr(self, attribute) for key, attribute in self.RECORD.items()}
        return {key: v.state_dict() if isinstance(v, Stateful) else v for key, v in values.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for key, attribute in self.RECORD.items():
            current = getattr(self, attribute)
            if isinstance(current, Stateful):
                current.load_state_dict(state[key])
            else:
                setattr(self, attribute, state[key])
