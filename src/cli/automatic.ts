/** Whether `train rec` is left to choose the model and its training. */
import { pick, type TrainFlags } from './flags';

/** Limits, the seed and the protocol may be given. These, and any `--set`, make a choice. */
const choices = [
  'model',
  'preset',
  'from',
  'resume',
  'attention',
  'loss',
  'dim',
  'layers',
  'heads',
  'ffnDim',
  'maxLength',
  'dropout',
  'batchSize',
  'learningRate',
] as const;

export const isAutomatic = (flags: TrainFlags): boolean =>
  Object.keys({ ...pick(flags, choices), ...flags.set }).length === 0;
