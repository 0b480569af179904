/** Rotary positions as a config.json gives them: in `rope_parameters`, or in the older `rope_theta` and `rope_scaling`. */
import type { RotaryScaling } from '../config';
import { yarnAttentionFactor } from '../frequencies';
import type { ConfigReader } from './architecture';

function yarn(rope: ConfigReader, maxLength: number): RotaryScaling {
  const originalLength = rope.number('original_max_position_embeddings', maxLength);
  const factor = rope.number('factor', maxLength / originalLength);
  const [above, below] = [rope.number('mscale', 0), rope.number('mscale_all_dim', 0)];
  const implied = above && below ? yarnAttentionFactor(factor, above) / yarnAttentionFactor(factor, below) : undefined;
  rope.skip('finetuned');
  return {
    type: 'yarn',
    factor,
    originalLength,
    betaFast: rope.number('beta_fast', 0) || undefined,
    betaSlow: rope.number('beta_slow', 0) || undefined,
    attentionFactor: rope.optionalNumber('attention_factor') ?? implied,
    truncate: rope.flag('truncate', true),
  };
}

const scalings: Record<string, (rope: ConfigReader, maxLength: number) => RotaryScaling | undefined> = {
  default: () => undefined,
  linear: (rope) => ({ type: 'linear', factor: rope.number('factor') }),
  llama3: (rope) => ({
    type: 'llama3',
    factor: rope.number('factor'),
    lowFrequencyFactor: rope.number('low_freq_factor'),
    highFrequencyFactor: rope.number('high_freq_factor'),
    originalLength: rope.number('original_max_position_embeddings'),
  }),
  yarn,
};

/** @param base Holds unless `rope` has its own. */
export function readRotary(rope: ConfigReader | undefined, base: number, maxLength: number) {
  if (!rope) return { rotaryBase: base };
  const rotaryScaling = rope.choice(rope.any('rope_type') ? 'rope_type' : 'type', scalings, 'default')(rope, maxLength);
  const rotaryBase = rope.number('rope_theta', base);
  rope.only({ partial_rotary_factor: 1 });
  rope.skip('type');
  rope.finish();
  // YaRN is turned on by adding it to a config whose max_position_embeddings stays as it was.
  const stretched =
    rotaryScaling?.type === 'yarn' ? Math.floor(rotaryScaling.factor * rotaryScaling.originalLength) : 0;
  return { rotaryBase, rotaryScaling, maxLength: Math.max(maxLength, stretched) };
}
