"""FBSNN (Raissi, 2018), in the form of Zhang and Cai that the paper's section 2 gives.

One network u(x, t) gives Y(0) and every Z(n). The chain Y(n) is trained to agree with u(X(n),
t(n)), and u and its gradient to agree with the data at the end.
"""

import torch

from martnet_cli.jets.autograd import differentiate, gradient_of
from martnet_cli.methods.method import Term
from martnet_cli.methods.rivals.forward import Rival

END_WEIGHT = 0.02


class Fbsnn(Rival):
    default_steps = 4000

    def backward(self, step: int) -> dict[str, Term]:
        paths = self.batch(step)
        y = paths.y.flatten(0, 1).clone().requires_grad_()
        u = self.model(y, torch.float32)[:, 0]
        gradients = gradient_of(u, y, keep_graph=True).view_as(paths.y)[..., :-1]
        u = u.view(paths.y.shape[:2])
        apart = (self.chain(paths, u[0], gradients[:-1]) - u)[1:]
        data, slope = differentiate(self.problem.horizon.data.scalar, paths.y[-1])
        at_end = (u[-1] - data).square() + (gradients[-1] - slope[:, :-1]).square().sum(1)
        each = (apart.square().mean(0) + END_WEIGHT * at_end) / self.scale**2
        loss = each.mean()
        loss.backward()
        return {"loss": Term(loss, each, paths.y[-1])}
