import { existsSync, mkdirSync, readdirSync, renameSync, statSync, writeFileSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'

const root = fileURLToPath(new URL('..', import.meta.url))
const compiledPath = (source) => join(root, 'dist', source.replace(/\.ts$/, '.js'))
const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0

/** Unpacking a package gives its files arbitrary times, so only a checkout (which alone has this) compares them. */
const isCheckout = existsSync(join(root, 'tsconfig.json'))
const SHIPPED = 'dist/command/main.js'
const JOINED = 'dist/checkout/main.js'
/** The file that `relaysonde` runs. */
export const COMMAND = join(root, isCheckout ? JOINED : SHIPPED)
/**
 * Loading these from their thousand files is over half of a start, so a checkout joins them to the command. The package
 * does not: it carries nobody else's code, and gets their mends through npm.
 */
const JOINED_PACKAGES =
  /^(zod|yaml|commander|hono|@hono\/.*|nostr-tools|@noble\/.*|prom-client|pino|pg|postgres|graphile-worker|ws|tldts|socks-proxy-agent|@nostr-dev-kit\/ndk)(\/|$)/
/** What those load only where it is installed, and never for us. */
const THEIR_OPTIONS = ['pg-native', 'typescript', 'bufferutil', 'utf-8-validate']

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
  if (stale.length === 0 && changedAt(COMMAND) > installedAt) return

  // The command goes first: whoever finds no stale file may run it.
  await (isCheckout ? joinWithPackages() : joinShipped())
  await compile({ entryPoints: stale, outbase: '.', outdir: 'dist' })
}

/** Node takes a millisecond for each module that it loads, so the command gets ours joined into a few files. */
function joinCommand(entry, options) {
  return compile({
    entryPoints: ['src/cli/main.ts'],
    outdir: dirname(entry),
    bundle: true,
    splitting: true,
    ...options,
  })
}

export function joinShipped() {
  return joinCommand(SHIPPED, { packages: 'external' })
}

function joinWithPackages() {
  const leaveOthers = (build) =>
    build.onResolve({ filter: /^[^./]/ }, ({ path, importer }) =>
      importer.includes('node_modules', root.length) || JOINED_PACKAGES.test(path) ? undefined : { external: true },
    )
  return joinCommand(JOINED, {
    plugins: [{ name: 'leave-other-packages', setup: leaveOthers }],
    external: THEIR_OPTIONS,
    // Those written as CommonJS call it for Node's own modules.
    banner: { js: "const require = process.getBuiltinModule('node:module').createRequire(import.meta.url);" },
  })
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
