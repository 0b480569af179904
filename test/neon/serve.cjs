// Runs on an emulated arm64 Node. It loads the NEON build and answers the calls that forward.cjs sends.
const { openSync } = require('node:fs');
const { receive, send } = require('./messages.cjs');

const [folder, requests, answers] = process.argv.slice(2);
const [input, output] = [openSync(requests, 'r'), openSync(answers, 'w')];
const addon = require(`${folder}/${require(`${folder}/cpu.node`).sets.split(' ')[0]}.node`);

send(output, Object.getOwnPropertyNames(addon));
for (let request = receive(input); request; request = receive(input)) {
  try {
    addon[request.name](request.args);
    send(output, { args: request.args });
  } catch (error) {
    send(output, { error: error.message });
  }
}
