"""Teaching a small SeisFormer to answer as a larger one does (Hinton, Vinyals and Dean 2015)."""

import torch
from torch import Tensor, nn

from export.networks.seisformer import routing_penalty
from export.training.loader import Batch

_TEMPERATURE = 2.0  # softens both answers, so that faint probabilities count too; the associator stacks those
# A pupil that is unsure takes the mean of the softened answers, which is less than that of the true ones. So it would
# miss faint events, and from this share of the run on nothing is softened.
_COOLED_FROM = 0.8


def inherit(pupil: nn.Module, teacher: nn.Module) -> None:
    """Give `pupil` those of the teacher's weights that have the same name and shape."""
    own = pupil.state_dict()
    fitting = {name: its for name, its in teacher.state_dict().items() if name in own and own[name].shape == its.shape}
    pupil.load_state_dict(fitting, strict=False)


class Imitation:
    """The Kullback-Leibler divergence of a pupil's answers from the teacher's. A batch's labels are not used."""

    def __init__(self, teacher: nn.Module) -> None:
        self._teacher = teacher.eval()
        self.done = 0.0  # the share of the run

    def __call__(self, pupil: nn.Module, batch: Batch) -> Tensor:
        inputs, _ = batch
        with torch.no_grad():
            wanted, _ = self._teacher.to(inputs.device)(inputs)
        logits, routes = pupil(inputs)
        temperature = _TEMPERATURE if self.done < _COOLED_FROM else 1.0
        log_wanted, log_given = ((its.float() / temperature).log_softmax(dim=1) for its in (wanted, logits))
        divergence = (log_wanted.exp() * (log_wanted - log_given)).sum(dim=1).mean()
        return temperature**2 * divergence + routing_penalty(routes)
