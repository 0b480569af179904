"""Writes, to standard output, an ONNX graph of one node: onnxruntime's fused MultiHeadAttention."""
import sys

from onnx import TensorProto, helper

batch, heads, length, dim, causal = map(int, sys.argv[1:])


def tensor(name, *shape):
    return helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)


# Keys and values could come split into heads, but the operator then does without its tiled kernel.
node = helper.make_node(
    "MultiHeadAttention", ["q", "k", "v"], ["out"], domain="com.microsoft", num_heads=heads, unidirectional=causal
)
inputs = [tensor(name, batch, length, heads * dim) for name in "qkv"]
graph = helper.make_graph([node], "attention", inputs, [tensor("out", batch, length, heads * dim)])
opsets = [helper.make_opsetid("", 17), helper.make_opsetid("com.microsoft", 1)]
sys.stdout.buffer.write(helper.make_model(graph, opset_imports=opsets).SerializeToString())
