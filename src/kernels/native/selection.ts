import { FlatIndices, LowerBound, SortIndices, TakeIndices } from '../definitions/selection';
import { native } from './register';

native(SortIndices, ({ x }, attrs, backend, output) => {
  const [rows, n] = x.shape;
  const out = output([rows, attrs.count], 'int32');
  backend.call('sortIndices', { ...attrs, x, integers: x.dtype === 'int32', rows, n, out });
  return out;
});

native(LowerBound, ({ sorted, values }, _, backend, output) => {
  const [rows, m] = values.shape;
  const out = output([rows, m], 'int32');
  backend.call('lowerBound', { sorted, values, integers: sorted.dtype === 'int32', rows, n: sorted.shape[1], m, out });
  return out;
});

native(TakeIndices, ({ x, ids }, _, backend, output) => {
  const [rows, m] = ids.shape;
  const out = output([rows, m], 'int32');
  backend.call('takeIndices', { x, ids, rows, n: x.shape[1], m, out });
  return out;
});

native(FlatIndices, ({ ids }, { n }, backend, output) => {
  const [rows, m] = ids.shape;
  const out = output([rows, m], 'int32');
  backend.call('flatIndices', { ids, rows, n, m, out });
  return out;
});
