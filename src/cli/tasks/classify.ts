import { Hash } from '../../data/hash';
import { deriveSeed, Random } from '../../data/random';
import { BERTClassifier, type LabelledText, loadLabelledText } from '../../index';
import { pick } from '../flags';
import { readParts } from './parts';
import type { Task } from './task';
import { makeTokenizer } from './tokenizer';

function randomTenth(all: LabelledText[], seed: number): [LabelledText[], LabelledText[]] {
  const chosen = new Set(new Random(deriveSeed(seed, 'test')).distinct(Math.ceil(all.length / 10), all.length));
  return [all.filter((_, i) => !chosen.has(i)), all.filter((_, i) => chosen.has(i))];
}

const textsOf = (examples: LabelledText[]) => examples.map(({ text }) => text);

export const classify: Task<BERTClassifier> = {
  kinds: ['BERTClassifier'],
  tokenizer: 'bpe',
  modelKeys: ['pooling'],
  fitKeys: ['validation', 'tokenDropout'],

  async read(run, isTraining) {
    const { label, fingerprint, training, test, tested } = await readParts(run, isTraining, {
      load: (file) => loadLabelledText(file, pick(run.data, ['columns', 'header', 'delimiter', 'encoding']) as object),
      fingerprint: (all) => all.reduce((hash, one) => hash.text(one.text).text(one.label), new Hash()).hex(),
      holdOut: (all) => randomTenth(all, run.seed),
      heldOut: `random tenth (seed ${run.seed})`,
    });
    // A rare label may fall wholly in the test part. It still needs a class, so that it counts as a miss.
    const labels = [...new Set([...training, ...test].map((example) => example.label))].sort();
    return {
      label,
      size: `${training.length} examples to train on, ${test.length} to test, ${labels.length} labels`,
      fingerprint,

      async create(_, options) {
        const tokenizer = await makeTokenizer(run.data, 'masked', textsOf(training), textsOf(test));
        return new BERTClassifier({ ...options, tokenizer, labels });
      },

      adapt(base, options) {
        if (base.kind !== 'BERT' && base.kind !== 'BERTClassifier') return base;
        if (base.kind === 'BERTClassifier' && labels.every((name) => base.labels.includes(name))) return base;
        const model = BERTClassifier.from(base, { ...pick(options, ['pooling'] as string[]), labels });
        base.dispose();
        return model;
      },

      async fit(model, options) {
        for (const { text } of test) model.tokenizer?.encode(text);
        return model.fit(training, options);
      },

      async test(model) {
        const metrics = await model.evaluate(test);
        return { test: { ...metrics, protocol: `${tested}, ${metrics.protocol}` } };
      },
    };
  },
};
