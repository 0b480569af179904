"""PyTorch's ways to compute x @ weight.T. Which is fastest depends on the processor and on the shapes."""
import torch
import torch.nn.functional as F


def onednn(x, weight):
    return torch.ops.mkldnn._linear_pointwise(x, weight, None, "none", [], "")


# For each way: how it stores a weight of [outputs, inputs], and its product.
PRODUCTS = {
    "BLAS": (lambda weight: weight, F.linear),
    # On some AMD processors MKL reads the usual layout with one thread when x has one row.
    "BLAS, transposed weights": (lambda weight: weight.T.contiguous(), torch.mm),
}
if torch.backends.mkldnn.is_available():
    PRODUCTS["oneDNN"] = (lambda weight: weight, onednn)
