/** The frame around any output. Colours derive from the text's, so that light and dark notebooks both suit. */
import { type Content, html, Markup } from './markup';

export const generatorTag = '<meta name="generator" content="longspan">';

// The class is doubled so that these rules outrank a notebook's own for tables and headings.
const style = new Markup(
  `& { font: 14px/1.5 system-ui, sans-serif; max-width: 1000px; }
& h1 { font-size: 24px; font-weight: 600; line-height: 1.25; margin: 0 0 6px; overflow-wrap: anywhere; }
& h2 { font-size: 17px; font-weight: 600; margin: 32px 0 6px; }
& p, & ul { margin: 6px 0; max-width: 760px; }
& small, & .note { opacity: 0.72; font-size: 12.5px; }
& td small { display: block; font-size: 11.5px; }
& .title, & figcaption { font-weight: 600; margin: 0 0 6px; }
& .verdict { border-left: 4px solid #4269d0; background: #4269d018; padding: 8px 16px; margin: 18px 0; }
& .verdict strong { font-size: 17px; }
& .scroll { overflow-x: auto; margin: 8px 0; }
& table { border-collapse: collapse; table-layout: auto; font-size: 13px; margin: 0; }
& tbody tr { background: none; }
& tbody tr.chosen { background: #4269d018; }
& th, & td { text-align: left; vertical-align: top; padding: 5px 10px; max-width: 48em; border-bottom: 1px solid #8884; }
& th { vertical-align: bottom; font-weight: 600; border-bottom-color: #888; }
& td { overflow-wrap: break-word; }
& td ol { margin: 0; padding-left: 1.3em; }
& .number { text-align: right; font-variant-numeric: tabular-nums; }
& td.number, & .name { white-space: nowrap; }
& .charts { display: flex; flex-wrap: wrap; gap: 16px 28px; margin: 12px 0; }
& figure { margin: 0; max-width: 100%; }
& .charts figure { flex: 1 1 380px; max-width: min(480px, 100%); }
& .legend { display: flex; flex-wrap: wrap; gap: 2px 16px; font-size: 13px; margin: 10px 0; }
& .swatch { display: inline-block; width: 10px; height: 10px; border-radius: 50%; margin-right: 6px; }`.replaceAll(
    '&',
    '.longspan.longspan',
  ),
);

/** For a notebook. The other two classes keep it from reading dollar signs in titles as mathematics. */
export const fragment = (content: Content) =>
  html`<div class="longspan tex2jax_ignore mathjax_ignore"><style>${style}</style>\n${content}</div>`;

/** A whole document that loads nothing and runs nothing. */
export const page = (title: string, content: Content) =>
  html`<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
${new Markup(generatorTag)}
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>${title}</title>
</head>
<body style="max-width: 1000px; margin: 36px auto; padding: 0 20px">
${fragment(content)}
</body>
</html>`;
