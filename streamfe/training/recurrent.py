"""The network of `engine/recurrent.py` in PyTorch, and how its weights are fitted."""

from typing import Any

import torch
from torch import Tensor, nn

from streamfe.engine.archive import Arrays

_MOMENTUM, _WEIGHT_DECAY = 0.95, 0.1


class Net(nn.Module):  # type: ignore[misc]
    def __init__(self, inputs: int, dim: int, units: int) -> None:
        super().__init__()
        self.input = nn.Linear(inputs, units)
        self.lstm = nn.LSTM(units, units, batch_first=True)
        self.hidden = nn.Linear(2 * units, units)
        self.output = nn.Linear(units, dim)

    def forward(self, inputs: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        """The outputs for (streams, steps, inputs), and the state after them."""
        a = self.input(inputs).relu()
        h, state = self.lstm(a, state)
        return self.output(self.hidden(torch.cat([a, h], -1)).relu()), state

    def arrays(self) -> dict[str, Tensor]:
        lstm = dict(self.lstm.named_parameters())
        arrays = {
            "gate_weights": torch.cat([lstm["weight_ih_l0"], lstm["weight_hh_l0"]], 1),
            "gate_bias": lstm["bias_ih_l0"] + lstm["bias_hh_l0"],
        }
        for name in ("input", "hidden", "output"):
            layer = getattr(self, name)
            arrays |= {f"{name}_weights": layer.weight, f"{name}_bias": layer.bias}
        return {name: array.detach() for name, array in arrays.items()}

    @classmethod
    def of(cls, model: Any) -> "Net":
        """From anything that gives the stored arrays by name."""
        units, inputs = model["input_weights"].shape
        net = cls(inputs, len(model["output_bias"]), units)
        state = {
            "lstm.weight_ih_l0": model["gate_weights"][:, :units],
            "lstm.weight_hh_l0": model["gate_weights"][:, units:],
            "lstm.bias_ih_l0": model["gate_bias"],
            "lstm.bias_hh_l0": 0 * model["gate_bias"],
        }
        for name in ("input", "hidden", "output"):
            state |= {
                f"{name}.weight": model[f"{name}_weights"],
                f"{name}.bias": model[f"{name}_bias"],
            }
        net.load_state_dict({name: torch.tensor(array) for name, array in state.items()})
        return net

    def stored(self) -> Arrays:
        """Rounded to bfloat16, which `Layer` runs at nearly twice the speed."""
        return {name: a.bfloat16().half().numpy() for name, a in self.arrays().items()}

    def rescale_inputs(self, scale: Tensor, offset: Tensor) -> None:
        """Make the network give for x what it gave for scale * x + offset."""
        with torch.no_grad():
            self.input.bias += self.input.weight @ offset
            self.input.weight *= scale


class Descent:
    """`steps` of gradient descent: Muon (Jordan et al., 2024) for the inner matrices, and AdamW."""

    def __init__(self, net: Net, steps: int, peak_rate: float) -> None:
        inner = {k: p for k, p in net.named_parameters() if p.ndim == 2 and "output" not in k}
        rest = [p for name, p in net.named_parameters() if name not in inner]
        self._momenta = {matrix: torch.zeros_like(matrix) for matrix in inner.values()}
        self._adam = torch.optim.AdamW(rest, weight_decay=0)
        self._net, self._steps, self._peak_rate = net, steps, peak_rate
        self.done = 0
        # bfloat16 is much faster where the processor has it, and very slow elsewhere.
        self._bfloat16 = bool(torch.cpu.get_capabilities().get("avx512_bf16"))

    def forward(self, inputs: Tensor, state: Any) -> tuple[Tensor, Any]:
        """The outputs, and a state that the next gradient will not reach back through."""
        with torch.autocast("cpu", torch.bfloat16, enabled=self._bfloat16):
            outputs, state = self._net(inputs, state)
        return outputs.float(), tuple(part.detach() for part in state)

    def step(self, loss: Tensor) -> None:
        self._net.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(self._net.parameters(), 1.0, error_if_nonfinite=True)
        self.done += 1
        # The rate rises over the first twentieth of the steps, and then falls in a straight line.
        share = min(20 * self.done / self._steps, 1.02 - self.done / self._steps)
        rate = self._adam.param_groups[0]["lr"] = self._peak_rate * share
        self._adam.step()
        # PyTorch's own Muon always works in bfloat16, and is then most of a step on most laptops.
        with torch.no_grad():
            for matrix, momentum in self._momenta.items():
                momentum.lerp_(matrix.grad, 1 - _MOMENTUM)
                ahead = matrix.grad.lerp(momentum, _MOMENTUM)
                direction = _orthogonalised(ahead.bfloat16() if self._bfloat16 else ahead)
                matrix.mul_(1 - rate * _WEIGHT_DECAY)
                # This size gives the update about the RMS that Adam's has (Liu et al., 2025).
                matrix.add_(direction, alpha=-rate * 0.2 * max(matrix.shape) ** 0.5)


def _orthogonalised(matrix: Tensor) -> Tensor:
    """With all its singular values brought near 1, by five Newton-Schulz steps."""
    is_tall = matrix.shape[0] > matrix.shape[1]
    x = matrix.T if is_tall else matrix
    x = x / x.norm().clamp(min=1e-7)
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x.T if is_tall else x
