/** ILRe's choice of a retrieval layer (its sections 3.2 and 3.3). */

import { instance, integer, parseOptions } from '../../data/options';
import { Random } from '../../data/random';
import * as v from '../../data/valibot';
import { type ILReOptions, ilre } from '../../inference/ilre';
import { shareOfLength } from '../../inference/retrieval';
import { type CausalLM, requireCausalLM } from '../text/causal-lm';
import type { TextInput } from '../text/text-model';

/** A fact to hide in the text, and the end of a prompt that asks for it. */
interface Needle {
  fact: TextInput;
  question: TextInput;
}

export interface ILReCalibrationOptions extends Omit<ILReOptions, 'type' | 'layer'> {
  /** Default 1024, or half of `maxLength` if that is less. */
  budget?: number;
  /** The layers to try. Default: all. */
  layers?: readonly number[];
  /** At how many evenly spaced places each fact is hidden. Default 20. */
  depths?: number;
  /** The digits in each of the paper's passkeys. Default [6, 16, 32]. */
  keyLengths?: readonly number[];
  /** Facts of your own in place of the passkeys, for a model that does not follow those. */
  needles?: readonly Needle[];
  /** Fixes the passkeys. Default 0. */
  seed?: number;
}

export interface ILReCalibration {
  /** The earliest of the layers with the best recall. */
  layer: number;
  /** For each layer tried, the share of the hidden facts of which every token was kept. */
  trials: { layer: number; recall: number }[];
}

const list = <Item extends v.GenericSchema>(item: Item, name: string) =>
  v.optional(v.pipe(v.array(item, `an array of ${name}`), v.nonEmpty(`one or more ${name}`)));
const textInput = () => instance<TextInput>((value) => Object(value).length > 0, 'text or token ids, and not empty');

const { layer: _, ...ilreEntries } = ilre.options;
const entries = {
  ...ilreEntries,
  layers: list(integer(0), 'layers'),
  depths: v.optional(integer(), 20),
  keyLengths: list(integer(), 'lengths'),
  needles: list(v.strictObject({ fact: textInput(), question: textInput() }), 'facts with their questions'),
  seed: v.optional(integer(0), 0),
};

const words = ['dog', 'cat', 'bird', 'cup', 'tree', 'ball', 'red', 'blue', 'green', 'yellow'];

function passkey(length: number, random: Random): Needle {
  const digits = (count: number) => Array.from({ length: count }, () => random.below(10)).join('');
  const name = [...Array.from({ length: 3 }, () => words[random.below(words.length)]), digits(2)].join('-');
  return {
    fact: `\nThe ${name} magic passkey is ${digits(length)}.\n`,
    question: `\n\n# What's the ${name} magic passkey?\nThe ${name} magic passkey is `,
  };
}

/**
 * Finds the `layer` for ILRe by hiding facts in `text`, which should be as long as the prompts to come. Each layer reads
 * the text once for every fact and depth. The other options are ILRe's own.
 */
export async function calibrateILRe(
  model: CausalLM,
  text: TextInput,
  options: ILReCalibrationOptions = {},
): Promise<ILReCalibration> {
  requireCausalLM('calibrateILRe', model);
  const { network } = model;
  const { layers, depths, keyLengths, needles, seed, ...rest } = parseOptions('calibrateILRe', entries, options);
  if (needles && keyLengths) throw new Error('calibrateILRe: give "needles" or "keyLengths", not both.');
  if (!needles && !model.tokenizer)
    throw new Error('calibrateILRe: the model has no tokenizer to write passkeys with. Give "needles" as token ids.');
  const { budget = Math.min(1024, shareOfLength(network, 1 / 2)), sinks } = rest;
  const filler = [...model.encode(text)];
  if (filler.length <= sinks + budget) {
    throw new Error(
      `calibrateILRe: a budget of ${budget} keeps all ${filler.length} tokens of the text. Give a text several times as long.`,
    );
  }
  const candidates = [...new Set(layers ?? network.body.blocks.keys())]
    .sort((a, b) => a - b)
    .map((layer) => ({ layer, hits: 0, retriever: ilre.open(network, { ...rest, budget, layer }) }));

  const random = new Random(seed);
  let hidden = 0;
  for (let depth = 0; depth < depths; depth++) {
    const at = sinks + Math.floor((depth * (filler.length - sinks)) / depths);
    for (const needle of needles ?? (keyLengths ?? [6, 16, 32]).map((length) => passkey(length, random))) {
      const [fact, question] = [needle.fact, needle.question].map((part) => [...model.encode(part, false)]);
      const context = [...filler.slice(0, at), ...fact, ...filler.slice(at)];
      hidden++;
      for (const candidate of candidates) {
        const [kept] = await candidate.retriever.select([{ context, query: question }]);
        if (kept.some(({ from, to }) => from <= at && to >= at + fact.length)) candidate.hits++;
      }
    }
  }
  const best = candidates.reduce((a, b) => (b.hits > a.hits ? b : a));
  if (best.hits === 0) {
    throw new Error(
      `calibrateILRe: no layer kept any of ${hidden} facts whole. Raise "budget" from ${budget}, or give "needles" that the model can follow.`,
    );
  }
  return { layer: best.layer, trials: candidates.map(({ layer, hits }) => ({ layer, recall: hits / hidden })) };
}
