"""One run of each kind that martnet solves in its own way. Most are cut short, to fit the check."""

_HALVES = ["k.size=2", "left=[0,0.5]", "right=[0.5,1]", "bottom=[0,0]", "top=[1,1]"]
_TWO_BLOCKS = " ".join(f"problem.parameters.{word}" for word in _HALVES)
KINDS = {
    "The paper's method": "experiment=paper_pbe20d",
    "The same, streamed": "experiment=paper_pbe20d trainer.steps=500 sampler.mode=stream",
    "Steady, by a solve": "problem=pbe20d",
    "Steady, learned from stored paths": "problem=rotated20d trainer.steps=600",
    "The same from streamed paths": "problem=rotated20d trainer.steps=600 sampler.mode=stream",
    "Nonlinear": "problem=pbe_nonlinear10d",
    "Robin walls": "problem=robin20d",
    "An interface, with paced paths": "problem=inclusion10d trainer.steps=0",
    "Separation": "problem=exit_cube10d",
    "Data that jump": "problem=patches4d trainer.steps=300",
    "Point sources": "problem=particles3d",
    "A family in blocks": f"problem=conductor_family2d {_TWO_BLOCKS} trainer.steps=100",
    "With time, in 100 dimensions": "problem=hjb100d",
    "A shock": "problem=burgers1d trainer.steps=1000",
    "An obstacle": "problem=american_put10d trainer.steps=100",
    "Controls": "problem=investor10d trainer.steps=200",
    "Exercise dates": "problem=bermudan1d trainer.steps=300",
    "A family with time": "problem=basket_family2d trainer.steps=200",
    "A stationary density": "problem=kramers2d",
    "A ground state with cusps": "problem=helium6d trainer.steps=200",
    "A nonlinear eigenproblem": "problem=condensate3d",
    "A family of eigenproblems": "problem=well_family3d trainer.steps=300",
    "DeepBSDE": "problem=hjb100d method=deep_bsde trainer.steps=100",
}
