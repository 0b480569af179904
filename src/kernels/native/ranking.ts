import { RankItems } from '../definitions/ranking';
import { native } from './register';

native(RankItems, (inputs, { pairs, mix, own, targets, ...attrs }, backend, output) => {
  const [users, dim] = inputs.states.shape;
  const lists = Object.entries({ pairs, mix, own, targets }).map(([name, { offsets, indices, values }]) => ({
    [`${name}Offsets`]: offsets,
    [`${name}Indices`]: indices,
    [`${name}Values`]: values,
  }));
  const sizes = { users, dim, rows: inputs.vectors.shape[0], pairRows: pairs.offsets.length - 1 };
  const results = {
    wanted: output([users]),
    atLeast: output([users], 'int32'),
    bestScores: output([users, attrs.k]),
    bestItems: output([users, attrs.k], 'int32'),
  };
  backend.call('rankItems', inputs, attrs, sizes, ...lists, results);
  return Object.values(results);
});
