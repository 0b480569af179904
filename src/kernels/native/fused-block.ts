import { FusedBlock } from '../definitions/fused-block';
import type * as tf from '../tf';
import { halvesOf } from './attention';
import { native } from './register';
import { rewritten } from './views';

const matrices = (['query', 'key', 'value', 'output', 'gate', 'up', 'down'] as const).map(
  (name) => [name, `${name}Format`] as const,
);

native(FusedBlock, (inputs, attrs, backend, output) => {
  const { x, query, up, queryPositions, cos } = inputs;
  const [batch, keyHeads, keys, dim] = inputs.k.shape;
  const sizes = {
    batch,
    heads: query.shape[0] / dim,
    queries: queryPositions.shape[1],
    dim,
    keyHeads,
    keys,
    valueDim: dim,
    positionHeads: keyHeads,
    width: x.shape[1],
    ffnDim: up.shape[0],
    tableBatch: cos?.shape[0] ?? 1,
  };
  const out = output(x.shape);
  const rows = [batch, sizes.heads, queryPositions.size / batch];
  const seen = attrs.tells ? { q: output([...rows, dim]), lse: output(rows) } : undefined;
  const packed: Record<string, unknown> = {};
  for (const [name, formatName] of matrices) {
    const panels = inputs[name] && backend.panels(inputs[name]);
    if (!panels) continue;
    packed[name] = panels.bytes;
    packed[formatName] = panels.format;
  }
  const write = ([k, v]: tf.TensorInfo[]) =>
    backend.call('fusedBlock', inputs, attrs, sizes, packed, seen, { k, v, out }, halvesOf(backend, k, v));
  const stores = rewritten(
    [inputs.k, inputs.v],
    backend,
    output,
    write,
    Boolean(halvesOf(backend, inputs.k, inputs.v)),
  );
  return [out, ...stores, ...Object.values(seen ?? {})];
});
