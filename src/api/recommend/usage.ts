/** What a recommender knows of its data besides weights. It is saved in items.json. */
import * as v from '../../data/valibot';
import { adjusted, type Scorer, strike } from '../../training/scorer';
import { splitOption } from './ranker';

const indices = () => v.optional(v.array(v.pipe(v.number(), v.integer(), v.minValue(0))));

export const usageEntries = {
  // How often each item occurred in training.
  counts: v.optional(v.array(v.number())),
  split: v.optional(splitOption()),
  // Absent from models that were saved before it was remembered, which leave seen items out.
  includeSeen: v.optional(v.boolean()),
  // The time of the last event of a log that was learned whole. Nothing up to it can test the model.
  learnedUntil: v.optional(v.number()),
  // Indices of the items that are never recommended.
  retired: indices(),
  // With features: indices of the items that no run has trained on.
  cold: indices(),
};
const schema = v.object(usageEntries);
export type Usage = v.InferOutput<typeof schema>;

/** Undefined if it is damaged. */
export function readUsage(json: unknown, itemCount: number): Usage | undefined {
  const { success, output } = v.safeParse(schema, json);
  if (!success) return undefined;
  const fits =
    (output.counts?.length ?? itemCount) === itemCount &&
    [output.retired, output.cold].every((list) => !list?.some((item) => item >= itemCount));
  return fits ? output : undefined;
}

export const withoutRetired = (scorer: Scorer, usage: () => Usage): Scorer =>
  adjusted(
    scorer,
    (scores, start) => strike(scores, start, usage().retired ?? []),
    (factored) => {
      const { retired = [] } = usage();
      const shared = [...factored.shared, (scores: Float32Array) => strike(scores, 0, retired)];
      return retired.length > 0 ? { ...factored, shared } : factored;
    },
  );
