// Trains in the folder OUT, and meets the fault that its second argument names, if any.
const { rankInfo, SASRec, syntheticInteractions, useBackend } = require('../../dist');

async function main(out, fault) {
  const { rank, ranks } = rankInfo();
  await useBackend('native');
  const data = syntheticInteractions({ users: 40, items: 16 });
  const model = new SASRec({ items: data.items, dim: 8, layers: 1, maxLength: 6, dropout: 0.2 });
  const onStep = ({ step }) => {
    if (rank !== 1 || step !== 5) return;
    if (fault === 'death') process.kill(process.pid, 'SIGKILL');
    if (fault === 'error') throw new Error('The callback failed.');
  };
  const options = { batchSize: 4, epochs: 2, saveEvery: 2, out, resume: fault === 'resume', onStep };
  const { steps } = await model.fit(data, options);
  if (rank === 0) console.log(`${steps} steps on ${ranks} ranks`);
  if (fault === 'absence' && rank === 0) await model.evaluate(data);
}

main(...process.argv.slice(2));
