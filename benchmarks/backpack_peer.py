"""BackPACK's side of `beside_backpack`, which runs it in an environment of its own.

Each line of input names a network and a quantity. The answer is the seconds that it took, after the
values are written to the folder that is this script's argument.
"""

import pathlib
import sys
import time
import warnings

import numpy as np
import torch
from backpack import backpack, extend, extensions
from torch import nn

QUANTITIES = {
    "exact": (extensions.DiagGGNExact, "diag_ggn_exact"),
    "sampled": (lambda: extensions.DiagGGNMC(mc_samples=8), "diag_ggn_mc"),
    "fisher": (extensions.SumGradSquared, "sum_grad_squared"),
    "hessian": (extensions.DiagHessian, "diag_h"),
}


def load(path: pathlib.Path) -> tuple[nn.Module, torch.Tensor, torch.Tensor]:
    """The file has the batch, then each layer's weight and bias in PyTorch's layout."""
    x, labels, *arrays = (torch.from_numpy(array) for array in np.load(path).values())
    layers: list[nn.Module] = []
    for weight in arrays[::2]:
        if weight.ndim == 4:
            layers += [nn.Conv2d(weight.shape[1], len(weight), 5), nn.Tanh(), nn.AvgPool2d(2)]
        else:
            layers += [nn.Flatten(), nn.Linear(weight.shape[1], len(weight)), nn.Tanh()]
    model = nn.Sequential(*layers[:-1])
    for parameter, array in zip(model.parameters(), arrays, strict=True):
        parameter.data = array
    return extend(model), x, labels.long()


def main(folder: pathlib.Path) -> None:
    warnings.filterwarnings("ignore", "Full backward hook")  # PyTorch's remark on BackPACK.
    networks = {path.stem: load(path) for path in folder.glob("*.npz")}
    loss = extend(nn.CrossEntropyLoss())
    for line in sys.stdin:
        name, quantity = line.split()
        model, x, labels = networks[name]
        extension, field = QUANTITIES[quantity]
        model.zero_grad()
        start = time.perf_counter()
        value = loss(model(x), labels)
        with backpack(extension()):
            value.backward()
        seconds = time.perf_counter() - start
        found = [getattr(parameter, field).detach().ravel() for parameter in model.parameters()]
        np.save(folder / "result.npy", torch.cat(found).numpy())
        print(seconds, flush=True)


if __name__ == "__main__":
    main(pathlib.Path(sys.argv[1]))
