"""Declares a new family, double mark loss with dead recoveries, and recovers its parameters from simulated data."""

import jaxtag as jt

MARKS = {"++": 2, "+-": 1, "-+": 1, "--": 0}


def transition(S, r, loss):
    """Each mark is lost independently. A death is reported only if the animal still had a mark."""
    keep = 1 - loss
    changes = {
        "++": {"++": keep * keep, "+-": keep * loss, "-+": loss * keep, "--": loss * loss},
        "+-": {"+-": keep, "--": loss},
        "-+": {"-+": keep, "--": loss},
        "--": {"--": 1},
    }
    moves = {}
    for state, row in changes.items():
        reported = r if MARKS[state] else 0
        moves[state] = {new: S * share for new, share in row.items()}
        moves[state] |= {("dead", "1"): (1 - S) * reported, "dead": (1 - S) * (1 - reported)}
    return moves


def emission(p):
    """An animal that has lost both marks is never recognised."""
    return {state: {state: p, "0": 1 - p} for state in MARKS if MARKS[state]}


class MarkLossWithRecoveries(jt.Model):
    family = jt.Family(
        parameters=(
            jt.Parameter("S", per_time=True, start=0.7),
            jt.Parameter("p", at="occasion"),
            jt.Parameter("r", start=0.2),
            jt.Parameter("loss", start=0.1),
        ),
        process=jt.Process([*MARKS, "dead"], ["++", "+-", "-+"], transition, emission=emission, reports=["1"]),
    )


TRUTH = {"S": 0.8, "p": 0.5, "r": 0.3, "loss": 0.12}

if __name__ == "__main__":
    study = jt.Study(MarkLossWithRecoveries, releases={"code": {"++": [400] * 6}}, values=TRUTH)
    data = study.simulate(1, seed=1)[0]
    model = MarkLossWithRecoveries(data)
    fit, posterior = model.fit(), model.sample(chains=2)
    for name, truth in TRUTH.items():
        ml, nuts = fit.real(name).iloc[0], posterior.real(name).iloc[0]
        print(f"{name}: truth {truth}, fit {ml.estimate:.3f} ({ml.se:.3f}), NUTS {nuts.estimate:.3f} ({nuts.se:.3f})")
        assert abs(ml.estimate - truth) < 3 * ml.se and abs(nuts.estimate - truth) < 3 * nuts.se
