import {
  type MeansInputs,
  TreeCredit,
  TreeCreditGrad,
  TreeMeans,
  TreeMeansGrad,
  TreeMembership,
  TreeRoute,
  TreeSplitGrad,
  treeShape,
} from '../definitions/treeformer';
import { sizesOf } from './attention';
import { native } from './register';

native(TreeRoute, (inputs, attrs, backend, output) => {
  const [batch, inputHeads, length, dim] = inputs.x.shape;
  const [trees] = inputs.weight.shape;
  const leaves = output([batch, Math.max(inputHeads, trees), length], 'int32');
  const sizes = { batch, inputHeads, length, dim, trees, positionHeads: inputs.positions.shape[1] };
  backend.call('treeRoute', { ...inputs, ...attrs, ...sizes, leaves });
  return leaves;
});

native(TreeMembership, ({ leaves }, { branching }, backend, output) => {
  const count = treeShape(branching).leaves;
  const member = output([...leaves.shape, count]);
  const [ids, values] = [backend.values(leaves), backend.values(member).fill(0)];
  for (let i = 0; i < ids.length; i++) if (ids[i] >= 0) values[i * count + ids[i]] = 1;
  return member;
});

native(TreeSplitGrad, (inputs, attrs, backend, output) => {
  const df = output(inputs.f.shape);
  backend.call('treeSplitGrad', { ...inputs, ...attrs, rows: inputs.leaves.size, df });
  return df;
});

native(TreeCredit, ({ out: { dataId, shape, dtype } }, _, backend) => {
  backend.incRef(dataId);
  return { dataId, shape, dtype };
});

native(TreeCreditGrad, (inputs, attrs, backend, output) => {
  const [dQueryMember, dKeyMember] = [inputs.queryLeaves, inputs.keyLeaves].map(({ shape }) =>
    output([...shape, attrs.leafCount]),
  );
  const sizes = sizesOf(inputs);
  backend.call('treeCreditGrad', { ...inputs, ...attrs, ...sizes, dQueryMember, dKeyMember });
  return [dQueryMember, dKeyMember];
});

function meansSizes({ v }: MeansInputs) {
  const [batch, heads, length, dim] = v.shape;
  return { batch, heads, length, dim };
}

native(TreeMeans, (inputs, attrs, backend, output) => {
  const sizes = meansSizes(inputs);
  const out = output(inputs.v.shape);
  const totals = output([sizes.batch, sizes.heads, treeShape(attrs.branching).nodes, sizes.dim + 1]);
  backend.call('treeMeans', { ...inputs, ...attrs, ...sizes, out, totals });
  return [out, totals];
});

native(TreeMeansGrad, (inputs, attrs, backend, output) => {
  const sizes = meansSizes(inputs);
  const member = [...inputs.queryLeaves.shape, treeShape(attrs.branching).leaves];
  const shapes = [inputs.v.shape, [sizes.batch, ...inputs.alpha.shape], ...(attrs.learning ? [member, member] : [])];
  const gradients = shapes.map((shape) => output(shape));
  const [dv, dAlpha, dQueryMember, dKeyMember] = gradients;
  backend.call('treeMeansGrad', { ...inputs, ...attrs, ...sizes, dv, dAlpha, dQueryMember, dKeyMember });
  return gradients;
});
