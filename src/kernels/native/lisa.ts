import {
  gainCeiling,
  type HistogramInputs,
  LisaAttention,
  LisaAttentionGrad,
  LisaQuantize,
  LisaQuantizeGrad,
  type QuantizeInputs,
} from '../definitions/lisa';
import { native } from './register';

function quantizeSizes({ x, books }: QuantizeInputs) {
  const [bookCount, codewords, dim] = books.shape;
  return { rows: x.shape[0], bookCount, codewords, dim };
}

native(LisaQuantize, (inputs, { soft, codesOnly }, backend, output) => {
  const sizes = quantizeSizes(inputs);
  const { rows, bookCount, codewords, dim } = sizes;
  const codes = output([rows, bookCount], 'int32');
  const rest = codesOnly ? [] : [output([rows, bookCount * codewords]), output([rows, dim])];
  backend.call('lisaQuantize', { ...inputs, ...sizes, soft, codes, shares: rest[0], vectors: rest[1] });
  return [codes, ...rest];
});

native(LisaQuantizeGrad, (inputs, { soft }, backend, output) => {
  const [dx, dBooks, dSelectors] = [inputs.x, inputs.books, inputs.selectors].map(({ shape }) => output(shape));
  backend.call('lisaQuantizeGrad', { ...inputs, ...quantizeSizes(inputs), soft, dx, dBooks, dSelectors });
  return [dx, dBooks, dSelectors];
});

function histogramSizes({ ids, codes, values }: HistogramInputs) {
  const [batch, length] = ids.shape;
  const [bookCount, codewords, dim] = values.shape;
  return { batch, length, size: codes.shape[0], bookCount, codewords, dim };
}

native(LisaAttention, (inputs, attrs, backend, output) => {
  const sizes = histogramSizes(inputs);
  const { batch, length, bookCount, codewords, dim } = sizes;
  const [out, last] = [output([batch, length, dim]), output([batch, bookCount * codewords])];
  backend.call('lisaAttention', { ...inputs, ...attrs, ...sizes, out, last });
  return [out, last];
});

native(LisaAttentionGrad, (inputs, attrs, backend, output) => {
  const { scores, values, shares } = inputs;
  const gradients = [scores, values, ...(shares ? [shares] : [])].map(({ shape }) => output(shape));
  const [dScores, dValues, dShares] = gradients;
  const settings = { ...attrs, ...histogramSizes(inputs), ceiling: gainCeiling };
  backend.call('lisaAttentionGrad', { ...inputs, ...settings, dScores, dValues, dShares });
  return gradients;
});
