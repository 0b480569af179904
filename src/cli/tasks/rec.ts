import { isDeepStrictEqual } from 'node:util';
import { maskingEntries, type RecommenderFitOptions, recommenderFitEntries } from '../../api/recommend/fit-options';
import { joinCatalogues } from '../../api/recommend/growth';
import { NoColdTargets } from '../../api/recommend/ranker';
import { signalEntries } from '../../api/recommend/recommender';
import { distortions, habitsOf } from '../../data/interactions/habits';
import type { Interactions } from '../../data/interactions/interactions';
import { splitInteractions, withTies } from '../../data/interactions/split';
import { readJson } from '../../data/storage/storage';
import {
  type AnyModel,
  BERT4Rec,
  HSTU,
  type ItemFeatures,
  PairCounts,
  Popularity,
  SASRec,
  type SplitOptions,
} from '../../index';
import { pick } from '../flags';
import {
  describeHabits,
  describeReading,
  describeSize,
  noteReading,
  readFeatures,
  readLog,
  warnOfUnknown,
} from '../log';
import { note, warn } from '../output';
import { type AnyRecommender, isRecommender } from '../record';
import type { Options } from '../settings';
import { chooseHabits, chooseSplit, forcing, laterEvents, leaveOneOut } from './rec-protocol';
import type { Scores, Task } from './task';

type Model = AnyRecommender;
const classes = { SASRec, BERT4Rec, HSTU };

/** `--split time` is short for `{ type: 'time' }`. */
export const toSplit = (given: unknown) =>
  (typeof given === 'string' ? { type: given } : given) as SplitOptions | undefined;

/** Without validation nothing stops training early, and a trained model needs little. */
const epochsOfUpdate = 2;

const remedies = { ties: 'train with --ties basket', repeats: 'give --include-seen' };

/** Takes over `base`. */
function withNewItems(base: AnyModel, data: Interactions, features?: ItemFeatures): AnyModel {
  if (!isRecommender(base)) return base;
  const added = data.items.ids.filter((id) => base.items.indexOf(id) < 0).length;
  if (added === data.items.size)
    throw new Error(`None of the items in ${data.label} is known to the model. Check the item column.`);
  if (added > 0) note(`New items: ${added}, after the model's ${base.items.size}.`);
  const model = base.withItems(data.items, { features });
  base.dispose();
  return model;
}

function changeRetired(model: Model, lists: Record<'retire' | 'restore', unknown>): void {
  const [retire, restore] = Object.entries(lists).map(([flag, list]) => {
    const ids = [list ?? []].flat().map(String);
    warnOfUnknown(
      flag,
      ids.filter((id) => model.items.indexOf(id) < 0),
    );
    return new Set(ids);
  });
  model.retired = [...model.retired, ...retire].filter((id) => !restore.has(id));
  if (model.retired.length > 0) note(`Retired items: ${model.retired.length}.`);
}

/**
 * The settings of the run that has just been saved in this folder.
 * @param asked Those that flags gave. The others were defaults, which a preset may choose anew for a trained model.
 */
async function savedRecipe(folder: string, asked?: readonly string[]): Promise<Options> {
  const { settings } = ((await readJson(folder, 'config.json')) as { run: { settings: Options } }).run;
  return asked ? pick(settings, [...asked, 'seed']) : settings;
}

export const rec: Task<Model> = {
  kinds: ['SASRec', 'BERT4Rec', 'HSTU'],
  modelKeys: Object.keys(signalEntries),
  fitKeys: [...Object.keys({ ...recommenderFitEntries, ...maskingEntries }), 'retire', 'restore'],

  async read(run, isTraining) {
    const data = await readLog(run.file, run.data);
    noteReading(data);
    const features = await readFeatures(data, run.data);
    const { evalNegatives: negatives, k, refit } = run.protocol;
    if (negatives !== undefined && !(Number.isInteger(negatives) && negatives > 0))
      throw new Error(`--eval-negatives must be a whole number of at least 1, but got ${negatives}.`);
    if (typeof refit === 'number' && !(Number.isInteger(refit) && refit > 0))
      throw new Error(`--refit must be a whole number of epochs, at least 1, but got ${refit}.`);
    const [fingerprint, habits] = [data.fingerprint(), habitsOf(data)];
    const baseline = (split: SplitOptions, includeSeen?: boolean, personal = false, items = data.items) =>
      new Popularity(data, { split, personal }, items).measure(data, { k, negatives, includeSeen });
    const hasTest = (split: SplitOptions) =>
      split.type !== 'none' && !('after' in split && splitInteractions(data, split).test.length === 0);

    async function test(model: Model, given?: unknown): Promise<Scores> {
      const trained = model.usage.split ?? leaveOneOut;
      const usual = (trained.type === 'none' && laterEvents(model.usage, data)) || trained;
      const asked = forcing(toSplit(given) ?? { ...usual, ties: undefined }, run.protocol.ties);
      const split = model.splitOf(data, asked);
      if (!hasTest(split)) return {};
      if (isTraining(fingerprint) && !isDeepStrictEqual(split, withTies(trained)))
        warn(`The model was trained with another split (${trained.type}), so it may have seen these test items.`);
      const includeSeen = run.protocol.includeSeen ?? model.includeSeen;
      const protocol = { k, negatives, includeSeen, split: asked, targetTime: run.protocol.targetTime };
      const own = await model.measure(data, protocol);
      distortions(own, { ...split, includeSeen }, remedies).forEach(warn);
      // Negatives are drawn from the catalogue, and a model's may hold items that the log lacks, which are easy to beat.
      const items = negatives === undefined ? data.items : joinCatalogues(model.items, data.items);
      const personal = includeSeen && { personal: await baseline(split, true, true, items) };
      const network = model.blend && { network: await model.measure(data, { ...protocol, blend: false }) };
      const cold =
        model.network.features &&
        (await model.measure(data, { ...protocol, targets: 'cold' }).catch((error) => {
          if (!(error instanceof NoColdTargets)) throw error;
        }));
      const counted = await new PairCounts({ items }).fit(data, { split, includeSeen });
      return {
        test: own,
        ...network,
        ...(cold && { cold }),
        counts: await counted.measure(data, { k, negatives }),
        popularity: await baseline(split, includeSeen, false, items),
        ...personal,
      };
    }

    function protocolOf({ usage }: Model, { split: given, resume }: Options) {
      const asked = { ...run.protocol, split: toSplit(given) };
      if (resume) {
        const split = forcing(asked.split ?? usage.split ?? leaveOneOut, asked.ties);
        return { split, includeSeen: asked.includeSeen ?? usage.includeSeen };
      }
      const { ties, includeSeen } = chooseHabits(data, habits, asked, usage);
      return { split: forcing(chooseSplit(data, asked.split, usage), ties), includeSeen };
    }

    /** The test of a model that has since been refitted, and so has seen its targets. */
    let beforeRefit: Scores | undefined;
    return {
      label: run.file === undefined ? 'the built-in synthetic log' : data.label,
      size: describeSize(data),
      reading: [...describeReading(data), describeHabits(habits)],
      fingerprint,
      create: async (kind, options) => new classes[kind]({ ...options, items: data.items, features }),
      adapt: (base) => withNewItems(base, data, features),
      test: async (model, given) => beforeRefit ?? test(model, given),

      async fit(model, { retire, restore, ...given }) {
        changeRetired(model, { retire, restore });
        const { split, includeSeen } = protocolOf(model, given);
        if (hasTest(split)) await baseline(split, includeSeen);
        const unlimited = !given.resume && (given.epochs ?? given.maxSteps ?? given.maxSeconds) === undefined;
        const limit = unlimited && 'after' in split && { epochs: epochsOfUpdate };
        const report = await model.fit(data, { ...given, ...limit, split, includeSeen });
        if (split.type === 'none' || report.stopped === 'aborted') return report;
        if (!refit) {
          if (run.file !== undefined && hasTest(split))
            note('The model has not learned the held-out events. To serve it, add --refit, which does after the test.');
          return report;
        }

        beforeRefit = await test(model);
        const epochs = refit === true ? epochsOfUpdate : refit;
        note('Refitting on every event. Any test figures are from before that.');
        const recipe = given.resume ? await savedRecipe(String(given.out), run.asked) : given;
        const { out, signal, progress } = given;
        const call = { out, signal, progress, resume: undefined, epochs, includeSeen, split: { type: 'none' } };
        const again = await model.fit(data, { ...recipe, ...call } as RecommenderFitOptions);
        const summary = { refit: { fromEpoch: report.bestEpoch ?? report.epochs.length, epochs: again.epochs } };
        return again.stopped === 'aborted' ? again : { ...report, bestEpoch: undefined, ...summary };
      },
    };
  },
};
