// Trains a text classifier on one labelled file, such as SST-2's train.tsv, and tests it on another.
//   npx tsx examples/classifier.ts TRAINING_FILE TEST_FILE
import { BERTClassifier, loadLabelledText, Tokenizer, useBackend } from 'longspan';

async function main(trainingPath: string, testPath: string) {
  const backend = await useBackend('auto');
  const training = await loadLabelledText(trainingPath);
  const test = await loadLabelledText(testPath);

  const texts = training.map(({ text }) => text);
  const tokenizer = Tokenizer.train(texts, { vocabularySize: 4096, lowercase: true, special: 'masked' });
  const labels = [...new Set(training.map(({ label }) => label))];
  const model = new BERTClassifier({ tokenizer, labels, seed: 1 });
  // The epoch is chosen on a tenth of the training examples, never on the test file.
  const { seed } = await model.fit(training, { progress: true });

  console.log(`all of ${testPath}, seed ${seed}, backend ${backend}`, await model.evaluate(test));
  console.log(test[0], await model.classify(test[0].text));
}

const [trainingPath, testPath] = process.argv.slice(2);
if (testPath) main(trainingPath, testPath);
else {
  console.error('Usage: npx tsx examples/classifier.ts TRAINING_FILE TEST_FILE');
  process.exitCode = 1;
}
