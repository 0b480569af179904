import { PeakedAttention } from '../definitions/anchor';
import { sizesOf } from './attention';
import { native } from './register';

native(PeakedAttention, (inputs, attrs, backend, output) => {
  const sizes = sizesOf(inputs);
  const rows = inputs.q.shape.slice(0, 3);
  const [out, lse, peaks] = [output([...rows, sizes.valueDim]), output(rows), output(rows)];
  backend.call('attention', { ...inputs, ...attrs, ...sizes, out, lse, peaks });
  return [out, lse, peaks];
});
