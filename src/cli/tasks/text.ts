/** The two tasks on plain text. */
import { languageFitEntries } from '../../api/text/language-fit';
import { Hash } from '../../data/hash';
import { BERT, CausalLM, loadText } from '../../index';
import { pick } from '../flags';
import { readParts } from './parts';
import type { Task } from './task';
import { makeTokenizer } from './tokenizer';

function lastTenth(text: string): [string, string] {
  let cut = Math.floor(0.9 * text.length);
  if ((text.codePointAt(cut - 1) ?? 0) > 0xffff) cut--; // not between the halves of a character
  return [text.slice(0, cut), text.slice(cut)];
}

const read: Task<CausalLM | BERT>['read'] = async (run, isTraining) => {
  const { label, fingerprint, training, test, tested } = await readParts(run, isTraining, {
    load: (file) => loadText(file, pick(run.data, ['encoding', 'columns']) as object),
    fingerprint: (text) => new Hash().text(text).hex(),
    holdOut: lastTenth,
    heldOut: 'last tenth',
  });
  return {
    label,
    size: `${training.length} characters to train on, ${test.length} to test`,
    fingerprint,

    async create(kind, options) {
      const tokenizer = await makeTokenizer(run.data, kind === 'BERT' ? 'masked' : 'causal', [training], [test]);
      return kind === 'BERT' ? new BERT({ ...options, tokenizer }) : new CausalLM({ ...options, tokenizer });
    },

    async fit(model, options) {
      if (model.tokenizer && model.tokenizer.encode(test, { special: false }).length < 2)
        throw new Error(`The test text (${tested}) has under two tokens. Give a longer text, or --test FILE.`);
      return model.fit(training, options);
    },

    async test(model) {
      const metrics = await model.evaluate(test, pick(run.protocol, ['length', 'maskRate']));
      return { test: { ...metrics, protocol: `${tested}, ${metrics.protocol}` } };
    },
  };
};

export const lm: Task<CausalLM | BERT> = {
  kinds: ['CausalLM'],
  tokenizer: 'chars',
  modelKeys: ['tieEmbeddings', 'stopTokens'],
  fitKeys: Object.keys(languageFitEntries),
  read,
};

export const mlm: Task<CausalLM | BERT> = {
  kinds: ['BERT'],
  tokenizer: 'bpe',
  modelKeys: ['tieEmbeddings', 'maskToken'],
  fitKeys: [...Object.keys(languageFitEntries), 'maskRate', 'maskClusters'],
  read,
};
