/**
 * What holding weights quantised costs in perplexity, on four passages of 512 tokens, and the memory that it takes.
 *
 *   npx tsx experiments/quantized.ts BOOK MODEL [none|8|4]
 */
import { loadModel, loadText, useBackend } from '../src';
import { lossOf } from '../src/inference/answer-loss';
import { readAndDispose } from '../src/ops/read';
import { run } from './command';

const [passages, length] = [4, 512];

run(async ([book, path, bits]) => {
  await useBackend('native');
  const quantize = ({ none: 'none', 8: 8, 4: 4 } as const)[bits];
  const model = await loadModel(path, { kind: 'CausalLM', quantize });
  const [text, size] = [await loadText(book), model.vocabularySize];
  let loss = 0;
  for (let passage = 1; passage <= passages; passage++) {
    const start = Math.floor((passage * text.length) / (passages + 1));
    const ids = model.encode(text.slice(start, start + 8 * length), false).subarray(0, length + 1);
    // Unlike `evaluate`, this multiplies by the output table as generation does.
    const logits = await readAndDispose(model.logits(ids.subarray(0, length)));
    for (let i = 0; i < length; i++) loss += lossOf(logits.subarray(i * size, (i + 1) * size), ids[i + 1]);
  }
  const perplexity = Math.exp(loss / passages / length).toFixed(3);
  console.log(
    `${path}, quantize ${quantize}: perplexity ${perplexity}, weights ${Math.round(model.parameters.bytes / 1e6)} MB`,
  );
});
