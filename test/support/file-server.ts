import { once } from 'node:events';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';

/** A server on loopback that keeps what is PUT to it, until the test ends. It answers for a missing file as told. */
export async function fileServer(missing = (response) => response.writeHead(404).end()) {
  const [files, requests] = [new Map(), []];
  const server = createServer(async (request, response) => {
    const [path] = request.url.split('?');
    requests.push(`${request.method} ${request.url}`);
    if (request.method === 'PUT') files.set(path, await buffer(request));
    if (request.method === 'DELETE') files.delete(path);
    if (request.method !== 'GET') return response.end();
    if (!files.has(path)) return missing(response);
    response.writeHead(200, {
      'content-type':
        { js: 'text/javascript', html: 'text/html' }[path.split('.').at(-1)] ?? 'application/octet-stream',
    });
    response.end(files.get(path));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return { url: `http://127.0.0.1:${server.address().port}`, files, requests };
}
