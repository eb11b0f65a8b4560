import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, statSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { basename, dirname, join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { Script } from 'node:vm'

const root = fileURLToPath(new URL('..', import.meta.url))
const compiledPath = (source) => join(root, 'dist', source.replace(/\.ts$/, '.js'))
const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0

/** Unpacking a package gives its files arbitrary times, so only a checkout (which alone has this) compares them. */
const isCheckout = existsSync(join(root, 'tsconfig.json'))
const ENTRY = 'src/cli/main.ts'
const SHIPPED = join(root, 'dist/command/main.js')
const JOINED = join(root, 'dist/checkout/command.cjs')
/** Left out of the joined command: those that read files of their own, are large, or may not be installed. */
const LOADED_APART = ['tiny-secp256k1', 'esbuild', 'pg-native', 'typescript', 'bufferutil', 'utf-8-validate']

export async function runCommand() {
  await ensureBuilt()
  if (!isCheckout) return import(pathToFileURL(SHIPPED).href)
  // Another version of Node refuses the cache, and compiles the source.
  const script = new Script(readFileSync(JOINED, 'utf8'), {
    filename: JOINED,
    cachedData: readFileSync(`${JOINED}.cache`),
  })
  script.runInThisContext()(createRequire(JOINED), pathToFileURL(JOINED).href)
}

/**
 * Compiles what `dist/` lacks. A published package ships it whole; a checkout, or a git install with scripts off, gets
 * it here, so that no build step stands between `npm install` and `npm start`.
 */
export async function ensureBuilt() {
  const stale = ['src', 'handlers']
    .filter((folder) => existsSync(join(root, folder)))
    .flatMap((folder) => readdirSync(join(root, folder), { recursive: true }).map((file) => join(folder, file)))
    .filter((file) => file.endsWith('.ts') && !file.endsWith('.d.ts'))
    .filter((file) => changedAt(compiledPath(file)) <= (isCheckout ? changedAt(join(root, file)) : 0))
  const installedAt = isCheckout ? changedAt(join(root, 'node_modules/.package-lock.json')) : 0
  if (stale.length === 0 && changedAt(isCheckout ? JOINED : SHIPPED) > installedAt) return

  // The command goes first: whoever finds no stale file may run it.
  await (isCheckout ? joinWithLibraries() : joinShipped())
  save(await compile({ entryPoints: stale, outbase: '.', outdir: 'dist' }))
}

/** Node takes a millisecond for each module that it loads, so the package's command has ours joined into a few files. */
export async function joinShipped() {
  save(
    await compile({
      entryPoints: [ENTRY],
      outdir: dirname(SHIPPED),
      bundle: true,
      splitting: true,
      packages: 'external',
    }),
  )
}

/**
 * Finding and compiling the libraries is half of a start, so a checkout joins them to the command and keeps what V8 makes
 * of it. The package does not: it carries nobody else's code, and gets their mends through npm.
 */
async function joinWithLibraries() {
  const [{ text }] = await compile({
    entryPoints: [ENTRY],
    bundle: true,
    format: 'cjs',
    external: LOADED_APART,
    banner: { js: "(function (require, moduleUrl) { 'use strict';" },
    footer: { js: '})' },
    define: { 'import.meta.url': 'moduleUrl' },
    // Code from V8's cache cannot call import(), so it becomes require().
    supported: { 'dynamic-import': false },
  })
  save([
    { path: `${JOINED}.cache`, contents: new Script(text).createCachedData() },
    { path: JOINED, contents: text },
  ])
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
  return outputFiles
}

/** Renamed into place, and the entry after its parts, because another command may be loading them. */
function save(files) {
  const isEntry = ({ path }) => Number(basename(path) === 'main.js')
  for (const { path, contents } of files.sort((a, b) => isEntry(a) - isEntry(b))) {
    mkdirSync(dirname(path), { recursive: true })
    writeFileSync(`${path}.${process.pid}`, contents)
    renameSync(`${path}.${process.pid}`, path)
  }
}
