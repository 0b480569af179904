import { SASRec, syntheticInteractions } from '../../src';

/** How far each of some counts rises in the third training step of the default SASRec, once its constants are made. */
export async function risesInStep(counts) {
  const data = syntheticInteractions({ users: 12, items: 40 });
  const [model, marks] = [new SASRec({ items: data.items }), []];
  const onStep = () => void marks.push(counts());
  await model.fit(data, { maxSteps: 3, batchSize: 4, split: { type: 'none' }, progress: false, onStep });
  model.dispose();
  return marks[2].map((count, i) => count - marks[1][i]);
}
