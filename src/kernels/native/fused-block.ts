import { FinishBlock, type FinishPlan, FusedBlock, ProjectHeads } from '../definitions/fused-block';
import type * as tf from '../tf';
import type { AddonArguments } from './addon';
import type { NativeBackend } from './backend';
import { native } from './register';

interface Bound {
  weights: tf.Tensor[];
  /** These two tell whether `args` still has the weights' storage. */
  ids: object[];
  moves: number;
  args: AddonArguments;
}

/** Held weakly, so that the arrays of a disposed model can be freed. */
const bound = new WeakMap<FinishPlan, WeakRef<Bound>>();

/**
 * The addon's arguments, with the weights filled in. They are kept because reading the weights pushes all else out of the
 * processor's caches, which makes JavaScript between blocks slow.
 */
function argumentsOf(plan: FinishPlan, backend: NativeBackend): AddonArguments {
  const known = bound.get(plan)?.deref();
  if (known?.moves === backend.moves && known.weights.every(({ dataId }, i) => dataId === known.ids[i]))
    return known.args;
  const args: AddonArguments = { ...plan.attrs, ffnDim: plan.weights.up.shape[0] };
  const weights = Object.values(plan.weights);
  for (const [name, weight] of Object.entries(plan.weights)) {
    const panels = backend.panels(weight);
    args[name] = panels?.bytes ?? backend.values(weight);
    if (panels) args[`${name}Format`] = panels.format;
  }
  bound.set(plan, new WeakRef({ weights, ids: weights.map(({ dataId }) => dataId), moves: backend.moves, args }));
  return args;
}

native(FusedBlock, (inputs, { steps, tells }, backend, output) => {
  const [batch, queries] = inputs.queryPositions.shape;
  const queryPositions = backend.values(inputs.queryPositions);
  const results = [output(inputs.x.shape)];
  const out = backend.values(results[0]);
  out.set(backend.values(inputs.x));
  for (const { plan, room, angles } of steps) {
    const [k, v] = room.stores;
    const [, keyHeads, keys, dim] = k.shape;
    const heads = plan.weights.query.shape[0] / dim;
    if (tells) results.push(output([batch, heads, queries, dim]), output([batch, heads, queries]));
    const args = argumentsOf(plan, backend);
    args.batch = batch;
    args.heads = heads;
    args.queries = queries;
    args.keyHeads = args.positionHeads = keyHeads;
    args.keys = keys;
    args.dim = args.valueDim = dim;
    args.width = inputs.x.shape[1];
    args.at = room.at;
    args.x = out;
    args.k = backend.storage(k);
    args.v = backend.storage(v);
    args.queryPositions = queryPositions;
    args.keyPositions = room.positions;
    args.tableBatch = angles?.cos.shape[0] ?? 1;
    args.cos = angles && backend.storage(angles.cos);
    args.sin = angles && backend.storage(angles.sin);
    args.q = tells ? backend.values(results[results.length - 2]) : undefined;
    args.lse = tells ? backend.values(results[results.length - 1]) : undefined;
    backend.addon.call('fusedBlock', args);
  }
  return results;
});

native(ProjectHeads, (inputs, { batch, parts }, backend, output) => {
  const [[rows, width], x] = [inputs.x.shape, backend.values(inputs.x)];
  const length = rows / batch;
  return parts.map(({ weight, bias, heads, angles }) => {
    const [dim, panels] = [weight.shape[0] / heads, backend.panels(weight)];
    const out = output([batch, heads, length, dim]);
    backend.addon.call('projectHeads', {
      batch,
      length,
      heads,
      dim,
      width,
      x,
      weight: panels?.bytes ?? backend.values(weight),
      weightFormat: panels?.format,
      bias: bias && backend.values(bias),
      tableBatch: angles?.cos.shape[0] ?? 1,
      cos: angles && backend.storage(angles.cos),
      sin: angles && backend.storage(angles.sin),
      out: backend.values(out),
    });
    return out;
  });
});

native(FinishBlock, ({ x, attended }, { plan }, backend, output) => {
  const [out, args] = [output(x.shape), argumentsOf(plan, backend)];
  const values = backend.values(out);
  values.set(backend.values(x));
  [args.rows, args.width] = x.shape;
  args.x = values;
  args.attended = backend.values(attended);
  backend.addon.call('finishBlock', args);
  return out;
});
