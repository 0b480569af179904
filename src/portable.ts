/** The public names that work on every platform. Browsers get these; src/index.ts adds those that need Node. */

export type { AnsweredPrompt } from './api/answered';
export { type AttentionPattern, attentionPattern } from './api/attention-pattern';
export { type BatchMaxPlan, planBatchMax } from './api/batch-max-plan';
export { BERT, type BERTOptions, type MaskCandidate, type MaskedData, type MaskedFitOptions } from './api/bert';
export { BERT4Rec, type BERT4RecFitOptions } from './api/bert4rec';
export {
  CausalLM,
  type CausalLMOptions,
  type DraftOptions,
  type GeneratedPiece,
  type GenerateOptions,
  type Generation,
  type LanguageData,
  type LanguageFitOptions,
} from './api/causal-lm';
export {
  BERTClassifier,
  type BERTClassifierOptions,
  type Classification,
  type ClassifierFitOptions,
  type LabelledInput,
} from './api/classifier';
export {
  EncoderDecoder,
  type EncoderDecoderOptions,
  type PairFitOptions,
  type PairGenerateOptions,
  type TextPair,
} from './api/encoder-decoder';
export { type Calibration, calibrateThreshold } from './api/flash-prefill-calibration';
export { calibrateLayer, type LayerCalibration, type LayerCalibrationOptions } from './api/ilre-calibration';
export { lisaPreset } from './api/lisa-preset';
export { LISARecommender } from './api/lisa-recommender';
export { calibrateLtri, type LtriCalibration } from './api/ltri-calibration';
export type { MixedInput, Segment } from './api/mixed-input';
export { type PatternSearch, type PatternSearchOptions, searchPatterns } from './api/mminference-search';
export { type Passage, type RetrievalConfig, retrievePassages } from './api/passages';
export { Popularity } from './api/popularity';
export type { EvaluateOptions, ItemId, Recommendation, RecommendOptions, SimilarOptions } from './api/ranker';
export type { RecommenderFitOptions, RecommenderOptions } from './api/recommender';
export { SADA, type SADAGenerateOptions, type SADAMemory } from './api/sada';
export type { SADAExample, SADAFitOptions, SADAMetrics } from './api/sada-data';
export { SASRec, type SASRecOptions } from './api/sasrec';
export type { TextInput } from './api/text-model';
export { type BandCalibration, calibrateBand } from './api/token-timing-calibration';
export { type BootstrapOptions, type BootstrapStage, bootstrapTrees } from './api/tree-bootstrap';
export { type LeafStatistics, leafStatistics } from './api/tree-statistics';
export type { Catalogue } from './data/interactions/catalogue';
export { Interactions } from './data/interactions/interactions';
export type { InteractionRow } from './data/interactions/memory';
export { type ParseInteractionsOptions, parseInteractions } from './data/interactions/parse';
export type { SplitOptions } from './data/interactions/split';
export { syntheticInteractions } from './data/interactions/synthetic';
export { associativeRecallTask, copyTask, passkeyTask, type Task, type TokenExample } from './data/tasks';
export { type LabelledText, parseLabelledText } from './data/text/labelled';
export { Tokenizer } from './data/tokenizers/tokenizer';
export type { ContextConfig, ContextName } from './inference/contexts';
export { type BackendInfo, type BackendName, backendInfo, useBackend } from './kernels/backends';
export type { AttentionLayer, AttentionLayerOptions } from './layers/attention/layer';
export * from './layers/attention/layers';
export { type AttentionConfig, type AttentionName, attentionTypes } from './layers/attention/registry';
export { stemBudgets, stemMetric } from './layers/attention/stem-plug-in';
export type { SADAOptions } from './layers/sada/options';
export type { VCCOptions } from './layers/vcc/options';
export type { AttentionChoice, TransformerOptions } from './models/config';
export { type AttentionOptions, attention } from './ops/attention';
export type { LabelMetrics } from './training/objectives/labels';
export type { TokenMetrics } from './training/objectives/tokens';
export type { EpochReport, FitOptions, FitReport, StepReport } from './training/options';
export type { RankingMetrics } from './training/ranking';
