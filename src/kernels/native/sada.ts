import { GatedScan, GatedScanGrad, LowRankUpdate, LowRankUpdateGrad } from '../definitions/sada';
import { native } from './register';

native(GatedScan, (inputs, { tau }, backend, output) => {
  const [batch, steps, width] = inputs.logits.shape;
  const states = output([batch, steps, width]);
  backend.call('gatedScan', { ...inputs, tau, batch, steps, width, states });
  return states;
});

native(GatedScanGrad, (inputs, { tau }, backend, output) => {
  const { shape } = inputs.logits;
  const [batch, steps, width] = shape;
  const [dUpdates, dLogits, dInitial] = [output(shape), output(shape), output([batch, width])];
  backend.call('gatedScanGrad', { ...inputs, tau, batch, steps, width, dUpdates, dLogits, dInitial });
  return [dUpdates, dLogits, dInitial];
});

native(LowRankUpdate, (inputs, { alpha }, backend, output) => {
  const [batch, length, width] = inputs.x.shape;
  const [rank, outputs] = inputs.up.shape;
  const out = output([batch, length, outputs]);
  backend.call('lowRankUpdate', { ...inputs, alpha, batch, length, width, rank, outputs, out });
  return out;
});

native(LowRankUpdateGrad, (inputs, { alpha }, backend, output) => {
  const [batch, length, width] = inputs.x.shape;
  const [rank, outputs] = inputs.up.shape;
  const [dx, dMemory, dUp] = [inputs.x, inputs.memory, inputs.up].map(({ shape }) => output(shape));
  backend.call('lowRankUpdateGrad', { ...inputs, alpha, batch, length, width, rank, outputs, dx, dMemory, dUp });
  return [dx, dMemory, dUp];
});
