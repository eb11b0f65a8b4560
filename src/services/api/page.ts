import { hash } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import { gzipSync } from 'node:zlib'
import { packagePath } from '../../runtime/package.js'
import type { App } from './replies.js'

interface Asset {
  plain: Uint8Array<ArrayBuffer>
  gzipped: Uint8Array<ArrayBuffer>
  etag: string
}

/** In memory and at first use, so that neither a checkout nor a read-only install needs a build step. */
async function bundle(entry: string): Promise<Uint8Array> {
  const { build } = await import('esbuild')
  const { outputFiles } = await build({
    entryPoints: [packagePath('web', entry)],
    bundle: true,
    minify: true,
    format: 'esm',
    target: 'es2022',
    // A packed install has no tsconfig.json for the page's to extend.
    tsconfigRaw: {},
    write: false,
    logLevel: 'silent',
  })
  return Buffer.concat(outputFiles.map(({ contents }) => contents))
}

const FILES: [path: string, type: string, make: () => Promise<Uint8Array>][] = [
  ['/', 'text/html', () => readFile(packagePath('web', 'index.html'))],
  ['/page.js', 'text/javascript', () => bundle('main.ts')],
  ['/page.css', 'text/css', () => bundle('styles/page.css')],
  ['/icon.svg', 'image/svg+xml', () => readFile(packagePath('web', 'icon.svg'))],
]

function assetOf(bytes: Uint8Array): Asset {
  const etag = `W/"${hash('sha256', bytes, 'base64url').slice(0, 20)}"`
  return { plain: new Uint8Array(bytes), gzipped: new Uint8Array(gzipSync(bytes)), etag }
}

/** The files of the status page. All that it shows comes from the JSON routes. */
export function addPage(app: App): void {
  for (const [path, type, make] of FILES) {
    let asset: Promise<Asset> | undefined
    app.get(path, async (c) => {
      asset ??= make().then(assetOf, (error) => {
        asset = undefined
        throw new Error(`could not build ${path} of the status page: ${error.message}`)
      })
      const { plain, gzipped, etag } = await asset
      c.header('ETag', etag)
      c.header('Cache-Control', 'no-cache')
      c.header('Vary', 'Accept-Encoding', { append: true })
      if (c.req.header('If-None-Match') === etag) return c.body(null, 304)
      c.header('Content-Type', `${type}; charset=utf-8`)
      if (!/\bgzip\b/.test(c.req.header('Accept-Encoding') ?? '')) return c.body(plain)
      return c.body(gzipped, 200, { 'Content-Encoding': 'gzip' })
    })
  }
}
