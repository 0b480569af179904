// Trains, resumes and generates at sizes that take several threads, and prints what every platform should agree on.
const { once } = require('node:events');
const { isMainThread, parentPort, Worker } = require('node:worker_threads');
const tf = require('@tensorflow/tfjs');
const { backendInfo, CausalLM, loadModel, useBackend } = require('longspan');

const text = Array.from({ length: 4000 }, (_, i) => (i * i + (i >> 3)) % 50);
const create = () => new CausalLM({ vocabularySize: 50, dim: 64, attention: ['dense', 'zeta'], layers: 2, seed: 1 });

async function lossesOf(model, options) {
  const losses = [];
  const onStep = ({ loss }) => losses.push(loss);
  await model.fit(text, { batchSize: 4, schedule: 'constant', progress: false, onStep, ...options });
  return losses;
}

async function main() {
  const backend = await useBackend('auto');
  if (!isMainThread) return lossesOf(create(), { maxSteps: 1 }).then(() => parentPort.postMessage(backend));
  const worker = new Worker(__filename);
  const [[inWorker]] = await Promise.all([once(worker, 'message'), once(worker, 'exit')]);

  const [model, out] = [create(), `run-${process.platform}`];
  const losses = await lossesOf(model, { maxSteps: 6 });
  await lossesOf(create(), { maxSteps: 3, out });
  const resumed = await lossesOf(await loadModel(out), { maxSteps: 6, resume: out });
  const { ids } = await model.withQuantization(8).generate(text.slice(0, 40), { maxTokens: 4, cacheBits: 16 });
  let refusal;
  try {
    tf.backend().addon.call('matMul', { m: -1 });
  } catch (error) {
    refusal = error.message;
  }
  console.log(
    JSON.stringify({ platform: process.platform, ...backendInfo(), losses, resumed, ids, inWorker, refusal }),
  );
}

main();
