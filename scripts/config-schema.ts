// Writes config/schema.json, for editors.
import { readFileSync, writeFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { isMap, isScalar, parseDocument, type YAMLMap } from 'yaml'
import { z } from 'zod'
import { configSchema } from '../src/config/schema.js'
import { packagePath } from '../src/runtime/package.js'

interface Schema {
  properties?: Record<string, Schema>
  required?: string[]
  description?: string
  default?: unknown
}

/** A user's file may leave out any key that has a default. The defaults' comments become descriptions. */
function annotate(schema: Schema, defaults: YAMLMap): void {
  delete schema.required
  for (const { key, value } of defaults.items) {
    const property = isScalar(key) && schema.properties?.[String(key.value)]
    if (!property) continue
    const node = value as YAMLMap
    property.description = (node.comment ?? node.commentBefore)?.trim()
    if (isMap(node) && property.properties) annotate(property, node)
    else property.default = node.toJSON()
  }
}

export function configJsonSchema(): object {
  const schema = z.toJSONSchema(configSchema, { io: 'input', target: 'draft-7' })
  annotate(
    schema as Schema,
    parseDocument(readFileSync(packagePath('config/default.yaml'), 'utf8')).contents as YAMLMap,
  )
  return JSON.parse(JSON.stringify({ title: 'Relaysonde configuration', ...schema }))
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  writeFileSync(packagePath('config/schema.json'), `${JSON.stringify(configJsonSchema(), null, 2)}\n`)
}
