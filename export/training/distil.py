"""Teaching a small SeisFormer to answer as a larger one does (Hinton, Vinyals and Dean 2015)."""

import torch
from torch import Tensor, nn

from export.networks.seisformer import routing_penalty
from export.training.tasks import Batch

_TEMPERATURE = 2.0  # softens both answers, so that faint probabilities count too; the associator stacks those


def inherit(pupil: nn.Module, teacher: nn.Module) -> None:
    """Give `pupil` those of the teacher's weights that have the same name and shape."""
    own = pupil.state_dict()
    fitting = {name: its for name, its in teacher.state_dict().items() if name in own and own[name].shape == its.shape}
    pupil.load_state_dict(fitting, strict=False)


def imitation_loss(teacher: nn.Module, pupil: nn.Module, batch: Batch) -> Tensor:
    """The Kullback-Leibler divergence of the pupil's answers from the teacher's. The batch's labels are not used."""
    device = next(pupil.parameters()).device
    inputs = batch[0].to(device)
    with torch.no_grad():
        wanted, _ = teacher.to(device).eval()(inputs)
    logits, routes = pupil(inputs)
    log_wanted, log_given = ((its.float() / _TEMPERATURE).log_softmax(dim=1) for its in (wanted, logits))
    divergence = (log_wanted.exp() * (log_wanted - log_given)).sum(dim=1).mean()
    return _TEMPERATURE**2 * divergence + routing_penalty(routes)
