import { existsSync, mkdirSync, readdirSync, renameSync, statSync, writeFileSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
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
  if (stale.length === 0 && changedAt(join(root, 'dist/command/main.js')) > 0) return

  // Node takes a millisecond for each module that it loads, so the command gets ours joined into a few files.
  // It goes first: whoever finds no stale file may run it.
  await compile({
    entryPoints: ['src/cli/main.ts'],
    outdir: 'dist/command',
    bundle: true,
    splitting: true,
    packages: 'external',
  })
  await compile({ entryPoints: stale, outbase: '.', outdir: 'dist' })
}

/** The first package that a fresh clone loads, and so the place to notice that none is installed. */
async function loadCompiler() {
  try {
    return await import('esbuild')
  } catch (error) {
    if (error.code !== 'ERR_MODULE_NOT_FOUND') throw error
    console.error(`relaysonde: its dependencies are not installed; run "npm install" in ${root} first`)
    process.exit(1)
  }
}

async function compile(options) {
  const { build } = await loadCompiler()
  const { outputFiles } = await build({
    absWorkingDir: root,
    format: 'esm',
    platform: 'node',
    target: 'node20',
    write: false,
    ...options,
  })
  // Renamed into place, and the entry after its parts, because another command may be loading them.
  const isEntry = ({ path }) => Number(basename(path) === 'main.js')
  for (const { path, contents } of outputFiles.sort((a, b) => isEntry(a) - isEntry(b))) {
    mkdirSync(dirname(path), { recursive: true })
    writeFileSync(`${path}.${process.pid}`, contents)
    renameSync(`${path}.${process.pid}`, path)
  }
}
