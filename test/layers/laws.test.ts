import { attentionTypes } from '../../src';
import { describeLaws } from '../support/laws';

// Each method's own tests repeat the laws with its other options.
for (const type of Object.keys(attentionTypes)) describeLaws({ type });
describeLaws({ type: 'dense', window: 4 });
