// Saves numbered checkpoints in a folder until it is killed, and prints each number once that save has ended.
// Odd and even ones have different files. It loads no TensorFlow.js, so that a test can afford many of these.
const { writeSync } = require('node:fs');
const { nodeStorage } = require('../../dist/data/storage/node');
const { setStorage } = require('../../dist/data/storage/storage');
const { writeCheckpoint } = require('../../dist/training/checkpoint');

async function main(folder, first) {
  setStorage(nodeStorage);
  for (let number = first; ; number++) {
    const weights = new Map([['x', { shape: [2 ** 16], values: new Float32Array(2 ** 16).fill(number) }]]);
    const [name, saved] = number % 2 ? ['items.json', { run: { number }, tensors: weights }] : ['tokenizer.json'];
    const files = { [name]: number };
    await writeCheckpoint(folder, { kind: 'Numbered', options: {}, metadata: { number }, files, weights }, saved);
    writeSync(1, `${number}\n`);
  }
}

main(process.argv[2], Number(process.argv[3]));
