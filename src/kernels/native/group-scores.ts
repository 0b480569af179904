import { GroupScores } from '../definitions/group-scores';
import { native } from './register';

native(GroupScores, (inputs, attrs, backend, output) => {
  const [[batch, heads, queries, dim], [, keyHeads, keys]] = [inputs.q.shape, inputs.k.shape];
  const groups = queries / attrs.size;
  const out = output([batch, heads, groups, keys]);
  backend.call('groupScores', { ...inputs, ...attrs, batch, heads, keyHeads, groups, keys, dim, out });
  return out;
});
