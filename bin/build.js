import { existsSync, mkdirSync, readdirSync, renameSync, statSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'

const root = fileURLToPath(new URL('..', import.meta.url))
const compiledPath = (source) => join(root, 'dist', source.replace(/\.ts$/, '.js'))
const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0

/**
 * Compiles what `dist/` lacks. A published package ships it whole; a checkout, or a git install with scripts off, gets
 * it here, so that no build step stands between `npm install` and `npm start`.
 */
export async function ensureBuilt() {
  // Unpacking gives files arbitrary times, so only a checkout (which alone has tsconfig.json) compares them.
  const isCheckout = existsSync(join(root, 'tsconfig.json'))
  const stale = ['src', 'handlers']
    .filter((folder) => existsSync(join(root, folder)))
    .flatMap((folder) => readdirSync(join(root, folder), { recursive: true }).map((file) => join(folder, file)))
    .filter((file) => file.endsWith('.ts') && !file.endsWith('.d.ts'))
    .filter((file) => changedAt(compiledPath(file)) <= (isCheckout ? changedAt(join(root, file)) : 0))
  if (stale.length === 0) return

  const { build } = await import('esbuild')
  const { outputFiles } = await build({
    absWorkingDir: root,
    entryPoints: stale,
    outbase: '.',
    outdir: 'dist',
    format: 'esm',
    platform: 'node',
    target: 'node20',
    write: false,
  })
  for (const { path, contents } of outputFiles) {
    // Renamed into place, because another command may be loading the file.
    mkdirSync(dirname(path), { recursive: true })
    writeFileSync(`${path}.${process.pid}`, contents)
    renameSync(`${path}.${process.pid}`, path)
  }
}
