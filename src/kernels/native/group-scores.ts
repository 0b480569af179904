import { GroupScores, RunsAbove } from '../definitions/group-scores';
import { native } from './register';

native(GroupScores, (inputs, attrs, backend, output) => {
  const [[batch, heads, queries, dim], [, keyHeads, keys]] = [inputs.q.shape, inputs.k.shape];
  const groups = queries / attrs.size;
  const out = output([batch, heads, groups, keys]);
  backend.call('groupScores', { ...inputs, ...attrs, batch, heads, keyHeads, groups, keys, dim, out });
  return out;
});

native(RunsAbove, ({ x }, attrs, backend, output) => {
  const [rows, n] = x.shape;
  const out = output([rows, n, 2], 'int32');
  backend.call('runsAbove', { ...attrs, x, rows, n, out });
  return out;
});
