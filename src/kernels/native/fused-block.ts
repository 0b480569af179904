import { FusedBlock } from '../definitions/fused-block';
import { native } from './register';
import { rewritten } from './views';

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
  const stores = rewritten([inputs.k, inputs.v], backend, output, ([k, v]) =>
    backend.call('fusedBlock', inputs, attrs, sizes, { k, v, out }),
  );
  return [out, ...stores];
});
