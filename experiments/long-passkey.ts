/**
 * Passkey retrieval far past the host's trained length, by depth, for each way of reading a long context.
 *
 *   LONGSPAN_DATA=data npx tsx experiments/long-passkey.ts HOST_FOLDER ROW... [--times 16] [--prompts 40]
 *
 * A ROW is a name from the table below, or a context as JSON. Settings are chosen with `--part calibration`.
 */
import { parseArgs } from 'node:util';
import { type CausalLM, type GenerateOptions, useBackend } from '../src';
import { calibrateHost } from './ltri';
import { passkeyHost } from './passkey-host';
import { keyLength, type Passkey, PasskeyPrompts, retrieved } from './passkey-host-prompts';

type Row = (model: CausalLM, passkeys: readonly Passkey[]) => Promise<boolean[]>;

const through =
  (context: GenerateOptions['context']): Row =>
  (model, passkeys) =>
    retrieved(model, passkeys, { context });

/** Keeps the start and the end of each prompt in equal parts, as much as the host was trained on. */
const truncation: Row = (model, passkeys) => {
  const half = Math.floor((model.config.maxLength - keyLength) / 2);
  const cut = (ids: number[]) => (ids.length > 2 * half ? [...ids.slice(0, half), ...ids.slice(-half)] : ids);
  return retrieved(
    model,
    passkeys.map((passkey) => ({ ...passkey, prompt: cut(passkey.prompt) })),
  );
};

const rows: Record<string, Row> = {
  full: (model, passkeys) => retrieved(model, passkeys, { overflow: 'extend' }),
  truncation,
  ltri: async (model, passkeys) => through((await calibrateHost(model)).context)(model, passkeys),
  ilre: through({ type: 'ilre', queryLength: 1 }),
  'ilre-defaults': through('ilre'),
  'ilre-layer-0': through({ type: 'ilre', queryLength: 1, layer: 0 }),
  'ilre-one-pair': through({ type: 'ilre', queryLength: 1, pooling: 'one-pair' }),
  'ilre-no-dual-chunk': through({ type: 'ilre', queryLength: 1, dualChunk: false }),
};

const bands = 5;
const tally = (results: boolean[]) => `${results.filter(Boolean).length}/${results.length}`;

async function main(): Promise<void> {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      times: { type: 'string', default: '16' },
      prompts: { type: 'string', default: '40' },
      part: { type: 'string', default: 'test' },
    },
  });
  const [folder, ...names] = positionals;
  const { part } = values;
  if (names.length === 0 || names.some((name) => !Object.hasOwn(rows, name) && !name.startsWith('{')))
    throw new Error(`Name the passkey host's folder, and then any of ${Object.keys(rows).join(', ')}.`);
  if (part !== 'test' && part !== 'calibration') throw new Error(`--part is test or calibration, not ${part}.`);
  const backend = await useBackend('auto');
  const model = await passkeyHost(folder);
  const [length, count] = [Number(values.times) * model.config.maxLength, Number(values.prompts)];
  const passkeys = new PasskeyPrompts(model.tokenizer, part).sweep(length, count);
  console.log(`backend ${backend}, ${count} ${part} prompts of ${length} tokens at evenly spaced depths`);
  console.log('row | exact keys | depth 0-20% | 20-40% | 40-60% | 60-80% | 80-100%');
  for (const name of names) {
    const results = await (rows[name] ?? through(JSON.parse(name)))(model, passkeys);
    const byDepth = Array.from({ length: bands }, (_, band) =>
      results.filter((_, i) => Math.floor((i * bands) / count) === band),
    );
    console.log([name, ...[results, ...byDepth].map(tally)].join(' | '));
  }
}

void main();
